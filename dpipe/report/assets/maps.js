// Maps that share one view.
const panels = [...document.querySelectorAll("#maps figure")].map(({ id: name }) => ({
  name,
  style: data.styles[name],
  canvas: $(`#${name} .map`),
}));
const view = { grid: null, lines: null, spots: [], spot: null, pointer: null, lon: 0, lat: 0, zoom: 1 };
const RINGED = ["smoothed", "significant", "raw"],
  MOST_RINGS = 40,
  KM_PER_DEGREE = 111.2;
const STROKES = {
  states: ["#555", 0.7],
  borders: ["#444", 0.9],
  coasts: ["#222", 0.8],
  zones: ["#000", 0.9],
  outline: ["#000", 1.8],
};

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

function setLayer(panel, values, limit) {
  const { nx, ny } = view.grid,
    { colours, centred } = panel.style,
    low = centred ? -limit : 0;
  const shade = (value) => (value - low) / (limit - low);
  panel.values = values;
  panel.image = Object.assign(document.createElement("canvas"), { width: nx, height: ny });
  panel.image.getContext("2d").putImageData(
    paint(colours, nx, ny, (n) => shade(values[n])),
    0,
    0,
  );
  const [bar, labels] = $(`#${panel.name} .scale`).children;
  bar.getContext("2d").putImageData(
    paint(colours, 256, 1, (n) => n / 256),
    0,
    0,
  );
  labels.replaceChildren(
    ...ticks(low, limit, 7).map((value) =>
      Object.assign(element("span", number(value + 0)), { style: `left: ${100 * shade(value)}%` }),
    ),
  );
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
  readOut();
}

const extent = () => [(view.grid.east - view.grid.west) / view.zoom, (view.grid.north - view.grid.south) / view.zoom];

const eastOf = (spot) => view.grid.west + ((spot.lon - view.grid.west + 720) % 360);
const ringRadius = (width) => Math.max(5, (1.1 * width * view.grid.dlon) / extent()[0]);
const isInView = (spot) =>
  Math.abs(eastOf(spot) - view.lon) < extent()[0] / 2 && Math.abs(spot.lat - view.lat) < extent()[1] / 2;

// The strongest in view, and the chosen one.
const rings = () => view.spots.filter(isInView).filter((spot, n) => n < MOST_RINGS || spot === view.spot);

function ringAt(canvas, [lon, lat]) {
  const [across, up] = extent(),
    { clientWidth: width, clientHeight: height } = canvas;
  const pixels = (spot) => Math.hypot((width * (eastOf(spot) - lon)) / across, (height * (spot.lat - lat)) / up);
  return (
    rings()
      .filter((spot) => pixels(spot) < ringRadius(width) + 8)
      .sort((a, b) => pixels(a) - pixels(b))[0] ?? null
  );
}

function draw({ canvas, image, name }) {
  const { grid } = view,
    [across, up] = extent(),
    width = canvas.clientWidth;
  const height = Math.round((width * up) / across / Math.cos(((grid.south + grid.north) / 360) * Math.PI));
  Object.assign(canvas, { width: width * devicePixelRatio, height: Math.min(height, 3 * width) * devicePixelRatio });
  const tall = canvas.height / devicePixelRatio,
    pen = canvas.getContext("2d");
  const x = (lon) => width * (0.5 + (lon - view.lon) / across),
    y = (lat) => tall * (0.5 - (lat - view.lat) / up);
  const stroke = (colour, thickness, lines) => {
    pen.beginPath();
    for (const line of lines)
      for (let n = 0; n < line.length; n += 2) pen[n ? "lineTo" : "moveTo"](x(line[n]), y(line[n + 1]));
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
  };
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { fillStyle: data.missing }).fillRect(0, 0, width, tall);
  pen.save();
  pen.imageSmoothingEnabled = across / grid.dlon > canvas.width;
  pen.transform((width * grid.dlon) / across, 0, 0, (-tall * grid.dlat) / up, x(grid.west), y(grid.south));
  pen.drawImage(image, 0, 0);
  pen.restore();

  const steps = (span) => (span > 60 ? [1, 2, 3, 6, 10] : [1, 2, 5, 10]);
  const lons = ticks(view.lon - across / 2, view.lon + across / 2, width / 75, steps(across));
  const lats = ticks(view.lat - up / 2, view.lat + up / 2, tall / 70, steps(across));
  pen.setLineDash([1, 4]);
  stroke("#0005", 1, [
    ...lons.map((lon) => [lon, grid.south, lon, grid.north]),
    ...lats.map((lat) => [grid.west, lat, grid.east, lat]),
  ]);
  pen.setLineDash([]);
  // Thousands of zones would hide the map, so their lines fade until the view is close enough to part them.
  const fading = { zones: Math.min(1, (width * view.zoom) / (40 * Math.sqrt(view.lines.zones.length))) };
  for (const [kind, [colour, thickness]] of Object.entries(STROKES).slice(across > 100 ? 1 : 0))
    stroke(colour, thickness * (fading[kind] ?? 1) * Math.max(0.6, Math.min(1, width / 600)), view.lines[kind]);
  Object.assign(pen, { font: "11px system-ui, sans-serif", lineJoin: "round" });
  const label = (...where) => {
    Object.assign(pen, { fillStyle: "#111", strokeStyle: "#fffc", lineWidth: 3 }).strokeText(...where);
    pen.fillText(...where);
  };
  for (const spot of RINGED.includes(name) ? rings() : []) {
    const at = [x(eastOf(spot)), y(spot.lat)],
      radius = ringRadius(width),
      isChosen = spot === view.spot;
    pen.beginPath();
    pen.arc(...at, radius + 2 * isChosen, 0, 7);
    Object.assign(pen, { strokeStyle: isChosen ? "#ffd400" : "#fff", lineWidth: isChosen ? 6 : 3.4 }).stroke();
    Object.assign(pen, { strokeStyle: "#000", lineWidth: isChosen ? 2 : 1.2 }).stroke();
    label(spot.number, at[0] + 0.8 * radius + 2, at[1] - 0.8 * radius);
  }
  if (up <= 40) {
    const lat = view.lat + up * (0.5 - 26 / tall),
      perKm = 1 / (KM_PER_DEGREE * Math.cos((lat * Math.PI) / 180));
    const km = ticks(0, across / perKm / 3, 3)[1],
      east = view.lon + across * (0.5 - 12 / width);
    for (const [colour, thickness] of [
      ["#fff", 5],
      ["#000", 2],
    ])
      stroke(colour, thickness, [[east - km * perKm, lat, east, lat]]);
    label(`${number(km)} km`, x(east) - pen.measureText(`${number(km)} km`).width, y(lat) - 6);
  }
  for (const lon of lons) if (x(lon) < width - 40) label(longitude(lon), x(lon) + 3, tall - 4);
  for (const lat of lats) if (y(lat) > 14 && y(lat) < tall - 16) label(latitude(lat), 3, y(lat) - 3);
}

function pointedAt(event) {
  const box = event.currentTarget.getBoundingClientRect(),
    [across, up] = extent();
  return [
    view.lon + across * ((event.clientX - box.left) / box.width - 0.5),
    view.lat - up * ((event.clientY - box.top) / box.height - 0.5),
  ];
}

function zoomAbout([lon, lat], factor) {
  const zoom = Math.max(1, Math.min(view.zoom * factor, view.grid.nx / 6)),
    kept = view.zoom / zoom;
  moveTo(lon + (view.lon - lon) * kept, lat + (view.lat - lat) * kept, zoom);
}

// At the place last pointed to, with the values that are shown now.
function readOut() {
  const box = $("#readout"),
    { west, south, dlon, dlat, nx, ny } = view.grid,
    [across, up] = extent();
  const {
    canvas,
    at: [lon, lat],
  } = view.pointer ?? { at: [NaN, NaN] };
  const col = Math.floor((lon - west) / dlon),
    row = Math.floor((lat - south) / dlat);
  const right = 0.5 + (lon - view.lon) / across,
    down = 0.5 - (lat - view.lat) / up;
  box.hidden = !(col >= 0 && col < nx && row >= 0 && row < ny && right >= 0 && right <= 1 && down >= 0 && down <= 1);
  if (box.hidden) return;
  const lines = panels
    .filter(({ name }) => name !== "significant")
    .map(({ name, values, style }) => {
      const value = values[row * nx + col];
      return element("div", `${name} ${known(value) ? `${number(value)} ${name === "days" ? "" : style.units}` : "–"}`);
    });
  box.replaceChildren(
    element("b", `${latitude(south + (row + 0.5) * dlat)} ${longitude(west + (col + 0.5) * dlon)}`),
    ...lines,
  );
  const x = canvas.offsetLeft + right * canvas.clientWidth,
    y = canvas.offsetTop + down * canvas.clientHeight;
  const fitsRight = x + 14 + box.offsetWidth < $("#maps").clientWidth;
  box.style.left = `${Math.max(0, fitsRight ? x + 14 : x - 14 - box.offsetWidth)}px`;
  box.style.top = `${down > 0.4 ? y - 14 - box.offsetHeight : y + 18}px`;
}

for (const { canvas, name } of panels) {
  let held = null,
    travelled = 0;
  const point = (event) => {
    view.pointer = event && { canvas, at: pointedAt(event) };
    readOut();
  };
  canvas.onpointerdown = (event) => {
    [held, travelled] = [pointedAt(event), 0];
    point(event);
  };
  canvas.onpointerup = () => (held = null);
  canvas.onpointerleave = ({ pointerType }) => {
    held = null;
    if (pointerType === "mouse") point(null); // a finger's readout stays once it lifts
  };
  canvas.onpointermove = (event) => {
    if (!held) return point(event);
    const [lon, lat] = pointedAt(event);
    travelled += Math.hypot(event.movementX, event.movementY);
    moveTo(view.lon + held[0] - lon, view.lat + held[1] - lat, view.zoom);
  };
  canvas.onclick = (event) => travelled < 6 && RINGED.includes(name) && chooseSpot(ringAt(canvas, pointedAt(event)));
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
