// Three maps that share one view.
const panels = Object.keys(data.looks).map((name) => ({ name, look: data.looks[name], canvas: $(`#${name} .map`) }));
const view = { grid: null, lines: null, spots: [], sigma: null, lon: 0, lat: 0, zoom: 1 };
const STROKES = { borders: ["#555", 0.6], coasts: ["#222", 0.8], zones: ["#000", 0.9], outline: ["#000", 1.8] };

function paint(colours, width, height, shadeOf) {
  const image = new ImageData(width, height);
  for (let n = 0; n < width * height; n++) {
    const shade = shadeOf(n);
    if (Number.isNaN(shade)) continue;
    const colour = colours[Math.max(0, Math.min(255, Math.floor(256 * shade)))];
    for (let part = 0; part < 3; part++) image.data[4 * n + part] = colour[part];
    image.data[4 * n + 3] = 255;
  }
  return image;
}

function setLayer(panel, layer) {
  const { nx, ny } = view.grid, { colours, centred, units } = panel.look, low = centred ? -layer.limit : 0;
  panel.values = layer.values;
  panel.image = Object.assign(document.createElement("canvas"), { width: nx, height: ny });
  panel.image.getContext("2d").putImageData(paint(colours, nx, ny, (n) => (layer.values[n] - low) / (layer.limit - low)), 0, 0);
  const [left, bar, right] = $(`#${panel.name} .scale`).children;
  bar.getContext("2d").putImageData(paint(colours, 256, 1, (n) => n / 256), 0, 0);
  [left.textContent, right.textContent] = [number(low, 2), number(layer.limit, 2)];
  $(`#${panel.name} figcaption span`).textContent = units;
}

// Keep the view on the map.
function moveTo(lon, lat, zoom) {
  const { west, east, south, north, nx } = view.grid;
  view.zoom = Math.max(1, Math.min(zoom, nx / 6));
  const within = (value, low, high) => {
    const half = (high - low) / view.zoom / 2;
    return Math.max(low + half, Math.min(high - half, value));
  };
  [view.lon, view.lat] = [within(lon, west, east), within(lat, south, north)];
  panels.forEach(draw);
}

const extent = () => [(view.grid.east - view.grid.west) / view.zoom, (view.grid.north - view.grid.south) / view.zoom];

function draw({ canvas, image, name }) {
  const { grid } = view, [across, up] = extent(), width = canvas.clientWidth;
  const height = Math.round((width * up) / across / Math.cos(((grid.south + grid.north) / 360) * Math.PI));
  Object.assign(canvas, { width: width * devicePixelRatio, height: Math.min(height, 3 * width) * devicePixelRatio });
  const tall = canvas.height / devicePixelRatio, pen = canvas.getContext("2d");
  const x = (lon) => width * (0.5 + (lon - view.lon) / across), y = (lat) => tall * (0.5 - (lat - view.lat) / up);
  const stroke = (colour, thickness, lines) => {
    pen.beginPath();
    for (const line of lines) for (let n = 0; n < line.length; n += 2) pen[n ? "lineTo" : "moveTo"](x(line[n]), y(line[n + 1]));
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
  };
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { fillStyle: data.missing }).fillRect(0, 0, width, tall);
  pen.save();
  pen.imageSmoothingEnabled = across / grid.dlon > canvas.width;
  pen.transform((width * grid.dlon) / across, 0, 0, (-tall * grid.dlat) / up, x(grid.west), y(grid.south));
  pen.drawImage(image, 0, 0);
  pen.restore();

  const lons = ticks(view.lon - across / 2, view.lon + across / 2, width / 75, [1, 2, 3, 6, 10]);
  const lats = ticks(view.lat - up / 2, view.lat + up / 2, tall / 70, [1, 2, 3, 6, 10]);
  stroke("#0002", 1, [...lons.map((lon) => [lon, grid.south, lon, grid.north]), ...lats.map((lat) => [grid.west, lat, grid.east, lat])]);
  for (const [kind, [colour, thickness]] of Object.entries(STROKES)) stroke(colour, thickness * Math.min(1, width / 600), view.lines[kind]);
  for (const spot of name === "emission" ? view.spots : []) {
    pen.beginPath();
    pen.arc(x(grid.west + ((spot.lon - grid.west + 720) % 360)), y(spot.lat), Math.max(5, (1.1 * width * grid.dlon) / across), 0, 7);
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 1.2 }).stroke();
  }
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#111", strokeStyle: "#fffc", lineWidth: 3, lineJoin: "round" });
  const label = (...where) => [pen.strokeText(...where), pen.fillText(...where)];
  for (const lon of lons) if (x(lon) < width - 40) label(longitude(lon), x(lon) + 3, tall - 4);
  for (const lat of lats) if (y(lat) > 14 && y(lat) < tall - 16) label(latitude(lat), 3, y(lat) - 3);
}

function pointedAt(event) {
  const box = event.currentTarget.getBoundingClientRect(), [across, up] = extent();
  return [view.lon + across * ((event.clientX - box.left) / box.width - 0.5), view.lat - up * ((event.clientY - box.top) / box.height - 0.5)];
}

function zoomAbout([lon, lat], factor) {
  const zoom = Math.max(1, Math.min(view.zoom * factor, view.grid.nx / 6)), kept = view.zoom / zoom;
  moveTo(lon + (view.lon - lon) * kept, lat + (view.lat - lat) * kept, zoom);
}

function readOut([lon, lat]) {
  const { west, south, dlon, dlat, nx, ny } = view.grid;
  const col = Math.floor((lon - west) / dlon), row = Math.floor((lat - south) / dlat), cell = row * nx + col;
  if (col < 0 || col >= nx || row < 0 || row >= ny) return;
  const parts = panels.map(({ name, values, look }) => {
    const error = name === "emission" && known(view.sigma?.[cell]) ? ` ± ${number(view.sigma[cell], 2)}` : "";
    return known(values[cell]) ? `${name === "days" ? "" : name} ${number(values[cell])}${error} ${look.units}` : `no ${name}`;
  });
  $("#readout").textContent = `${latitude(south + (row + 0.5) * dlat)} ${longitude(west + (col + 0.5) * dlon)}: ${parts.sort((a, b) => /days/.test(a) - /days/.test(b)).join(", ")}`;
}

for (const { canvas } of panels) {
  let held = null;
  canvas.onpointerdown = (event) => readOut((held = pointedAt(event)));
  canvas.onpointerup = canvas.onpointerleave = () => (held = null);
  canvas.onpointermove = (event) => {
    const [lon, lat] = pointedAt(event);
    if (held) moveTo(view.lon + held[0] - lon, view.lat + held[1] - lat, view.zoom);
    else readOut([lon, lat]);
  };
  canvas.ondblclick = (event) => zoomAbout(pointedAt(event), 2);
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoomAbout(pointedAt(event), event.deltaY < 0 ? 1.25 : 0.8);
  };
}
$("#zoom-in").onclick = () => zoomAbout([view.lon, view.lat], 2);
$("#zoom-out").onclick = () => zoomAbout([view.lon, view.lat], 0.5);
$("#reset").onclick = () => moveTo(0, 0, 1);
