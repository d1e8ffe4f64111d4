// One map, with a choice of layer. Its view is a middle, and a zoom from 1, at which the whole grid fits.
const canvas = $("#map"),
  view = { region: null, shapes: null, layers: {}, image: null, lon: 0, lat: 0, zoom: 1, pointer: null };
const KM_PER_DEGREE = 111.2,
  MOST_RINGS = 40,
  ZONE_COLOUR = "#6a1b9a";
const STROKES = { states: ["#777", 0.5], borders: ["#444", 0.8], coasts: ["#222", 0.8], outline: ["#000", 1.8] };
const style = () => data.styles[chosen.layer] ?? { ...data.styles.smoothed, units: RATE };
const shade = (value) => (style().centred ? 0.5 + value / view.limit / 2 : value / view.limit);
const colourOf = (share) => style().colours[Math.max(0, Math.min(255, Math.floor(256 * share)))];
const eastOf = (lon) => view.region.grid.west + ((lon - view.region.grid.west + 720) % 360);

// The canvas's size, and the pixels in a degree each way.
function frame() {
  const { west, east, south, north } = view.region.grid,
    width = Math.max($("#frame").clientWidth, 200);
  const squeeze = Math.max(0.2, Math.cos(((north - south > 100 && view.zoom < 2 ? 0 : view.lat) * Math.PI) / 180));
  const natural = (width * (north - south)) / (east - west) / Math.cos(((south + north) / 360) * Math.PI);
  const height = Math.round(Math.max(300, Math.min(natural, 620)));
  const perLat = view.zoom * Math.min(height / (north - south), width / (east - west) / squeeze);
  const perLon = perLat * squeeze;
  const x = (lon) => width / 2 + (lon - view.lon) * perLon,
    y = (lat) => height / 2 - (lat - view.lat) * perLat;
  const at = (left, top) => [view.lon + (left - width / 2) / perLon, view.lat - (top - height / 2) / perLat];
  return { width, height, perLon, perLat, x, y, at };
}

async function loadMap(region) {
  const number = region.periods.indexOf(chosen.period),
    shapes = region === view.region ? view.shapes : await unpack(region.shapes),
    layers = {};
  for (const name in data.styles) {
    const layer = region.layers[`${number} ${name} ${chosen.method}`] ?? region.layers[`${number} ${name}`];
    const [nx, ny] = [region.grid.nx, region.grid.ny].map((cells) => Math.ceil(cells / layer.factor));
    layers[name] = { values: (layer.values ??= await decode(layer)), factor: layer.factor, nx, ny };
  }
  return { region, shapes, layers, limit: region.limits.at(number ? -1 : 0)[chosen.layer] };
}

function showMap() {
  const layer = view.layers[chosen.layer];
  view.budgets = new Map(matching(budget, ["region", "period", "method"]).map((row) => [row.zone, row]));
  view.image = layer && Object.assign(element("canvas"), { width: layer.nx, height: layer.ny });
  if (layer) {
    const pixels = new ImageData(layer.nx, layer.ny),
      { colours, centred } = style();
    layer.values.forEach((value, n) => {
      if (Number.isNaN(value)) return;
      const share = centred ? 0.5 + value / view.limit / 2 : value / view.limit;
      pixels.data.set(colours[Math.max(0, Math.min(255, Math.floor(256 * share)))], 4 * n);
      pixels.data[4 * n + 3] = 255;
    });
    view.image.getContext("2d").putImageData(pixels, 0, 0);
  } else {
    const sizes = [...view.budgets.values()].filter((row) => row.zone && known(row.tg_per_year)).map((row) => Math.abs(row.tg_per_year));
    view.limit = sizes.reduce((a, b) => Math.max(a, b), 0) || 1;
  }
  const coarse = layer?.factor > 1 ? ` To keep this page small, it shows means of ${layer.factor} × ${layer.factor} cells. The files in maps/ hold every cell.` : "";
  $("#figure figcaption").textContent =
    `${$("#layer").selectedOptions[0].dataset.words} Grey has no value. Rings are sources${sites.length ? ", triangles are sites" : ""}${view.shapes.zones.length ? ", and zones are purple" : ""}.${coarse}`;
  drawScale($("#scale"));
}

// Keep the view on the map.
function moveTo(lon, lat, zoom) {
  const { west, east, south, north, ny } = view.region.grid;
  Object.assign(view, { lat: zoom > 1 ? Math.max(south, Math.min(north, lat)) : (south + north) / 2, zoom: Math.max(1, Math.min(zoom, Math.max(ny / 2, 2))) });
  const { width, height, perLon, perLat } = frame();
  const within = (value, low, high, half) => (2 * half >= high - low ? (low + high) / 2 : Math.max(low + half, Math.min(high - half, value)));
  view.lon = within(lon, west, east, width / perLon / 2);
  view.lat = within(lat, south, north, height / perLat / 2);
  draw();
  readOut();
  placeCard();
  remember();
}

function fit([west, south, east, north], margin = 1.3) {
  const lon = eastOf((west + east) / 2),
    lat = (south + north) / 2;
  Object.assign(view, { lat, zoom: 2 });
  const { width, height, perLon, perLat } = frame();
  moveTo(lon, lat, (2 * Math.min(width / perLon / (east - west), height / perLat / (north - south))) / margin);
}

function zoomAbout([lon, lat], factor) {
  moveTo(lon + (view.lon - lon) / factor, lat + (view.lat - lat) / factor, view.zoom * factor);
}

function pathOf(lines, { x, y }) {
  const path = new Path2D();
  for (const line of lines)
    for (let n = 0; n < line.length; n += 2) path[n ? "lineTo" : "moveTo"](x(line[n]), y(line[n + 1]));
  return path;
}

// The strongest sources in view, and the chosen one, each with its place in pixels.
function rings(on = frame()) {
  const placed = listed().map((source) => ({ source, left: on.x(eastOf(source.lon)), top: on.y(source.lat) }));
  const seen = placed.filter(({ left, top }) => left > 0 && left < on.width && top > 0 && top < on.height);
  return seen.filter(({ source }, n) => n < MOST_RINGS || source.id === chosen.source);
}

function draw() {
  const on = frame(),
    { width, height, x, y } = on,
    { grid } = view.region,
    { lines, zones } = view.shapes;
  const ratio = Math.max(devicePixelRatio, 2),
    pen = Object.assign(canvas, { width: width * ratio, height: height * ratio }).getContext("2d");
  const stroke = (strokeStyle, lineWidth, path) => Object.assign(pen, { strokeStyle, lineWidth }).stroke(path);
  const label = (text, left, top, fillStyle = "#111") => {
    Object.assign(pen, { fillStyle, strokeStyle: "#fffd", lineWidth: 3 }).strokeText(text, left, top);
    pen.fillText(text, left, top);
  };
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", lineJoin: "round", fillStyle: data.missing }).fillRect(0, 0, width, height);
  if (view.image) {
    const { factor } = view.layers[chosen.layer];
    pen.save();
    pen.imageSmoothingEnabled = on.perLon * grid.dlon * factor * ratio < 1;
    pen.transform(on.perLon * grid.dlon * factor, 0, 0, -on.perLat * grid.dlat * factor, x(grid.west), y(grid.south));
    pen.drawImage(view.image, 0, 0);
    pen.restore();
  }
  for (const zone of view.image ? [] : zones) {
    const row = view.budgets.get(zone.name);
    if (known(row.tg_per_year)) Object.assign(pen, { fillStyle: `rgb(${colourOf(shade(row.tg_per_year))})` }).fill(pathOf(zone.rings, on), "evenodd");
  }

  const [[west, north], [east, south]] = [on.at(0, 0), on.at(width, height)],
    steps = east - west > 60 ? [1, 2, 3, 6, 10] : [1, 2, 5, 10];
  const lons = ticks(west, east, width / 75, steps),
    lats = ticks(Math.max(south, -89), Math.min(north, 89), height / 70, steps);
  pen.setLineDash([1, 4]);
  stroke("#0005", 1, pathOf([...lons.map((lon) => [lon, south, lon, north]), ...lats.map((lat) => [west, lat, east, lat])], on));
  pen.setLineDash([]);
  for (const [kind, [colour, thickness]] of Object.entries(STROKES).slice(east - west > 100 ? 1 : 0))
    stroke(colour, thickness * Math.max(0.6, Math.min(1, width / 600)), pathOf(lines[kind], on));

  // Thousands of zones would hide the map, so a zone's line fades, and its name waits, until it is large enough.
  const written = [];
  for (const zone of zones.filter(({ box, rings }) => rings.length > 1 || (box[0] < east && box[2] > west && box[1] < north && box[3] > south))) {
    const size = Math.min((zone.box[2] - zone.box[0]) * on.perLon, 3 * (zone.box[3] - zone.box[1]) * on.perLat),
      isChosen = zone.name === chosen.zone;
    if (isChosen) stroke("#ffd400", 6, pathOf(zone.rings, on));
    stroke(ZONE_COLOUR, isChosen ? 2 : Math.min(1.3, (size / 45) ** 2 + 0.04), pathOf(zone.rings, on));
    if (isChosen || size > 40) written.push({ zone, size: isChosen ? Infinity : size });
  }
  const taken = [];
  for (const { zone, size } of written.sort((a, b) => b.size - a.size).slice(0, 300)) {
    const wide = pen.measureText(zone.name).width,
      [left, top] = [x(zone.at[0]) - wide / 2, y(zone.at[1])];
    if (wide > 1.3 * size || taken.some(([l, t, w]) => left < l + w && l < left + wide && Math.abs(t - top) < 12)) continue;
    taken.push([left, top, wide]);
    label(zone.name, left, top + 4, ZONE_COLOUR);
  }
  for (const site of sites) {
    const [left, top, size] = [x(eastOf(site.lon)), y(site.lat), sites.length > 300 && east - west > 3 ? 1.5 : 4];
    if (left < 0 || left > width || top < 0 || top > height) continue;
    const path = new Path2D(`M${left} ${top - size}l${size} ${2 * size}h${-2 * size}z`);
    stroke("#fff", size / 3, path);
    Object.assign(pen, { fillStyle: "#00695c" }).fill(path);
  }
  for (const { source, left, top } of rings(on)) {
    const radius = Math.max(5, Math.min(24, 1.1 * on.perLon * grid.dlon)),
      isChosen = source.id === chosen.source,
      path = new Path2D();
    path.arc(left, top, radius + 2 * isChosen, 0, 7);
    stroke(isChosen ? "#ffd400" : "#fff", isChosen ? 6 : 3.4, path);
    stroke("#000", isChosen ? 2 : 1.2, path);
    label(source.number, left + 0.8 * radius + 2, top - 0.8 * radius);
  }
  if (north - south <= 40) {
    const perKm = on.perLon / KM_PER_DEGREE / Math.cos((on.at(0, 26)[1] * Math.PI) / 180),
      km = ticks(0, width / perKm / 3, 3)[1];
    const path = new Path2D(`M${width - 12} 26h${-km * perKm}`);
    stroke("#fff", 5, path);
    stroke("#000", 2, path);
    label(`${number(km)} km`, width - 12 - pen.measureText(`${number(km)} km`).width, 19);
  }
  for (const lon of lons) if (x(lon) < width - 40) label(longitude(lon), x(lon) + 3, height - 4);
  for (const lat of lats) if (y(lat) > 14 && y(lat) < height - 16) label(latitude(lat), 3, y(lat) - 3);
  if (canvas.matches(":focus-visible")) stroke("#000", 1.5, new Path2D(`M${width / 2 - 7} ${height / 2}h14m-7 -7v14`));
}

// On its own white ground, so that it prints and saves as it shows.
function drawScale(target) {
  const pen = Object.assign(target, { width: 920, height: 112 }).getContext("2d");
  pen.scale(2, 2);
  Object.assign(pen, { fillStyle: "#fff", font: "13px system-ui, sans-serif", textAlign: "center" }).fillRect(0, 0, 460, 56);
  for (let n = 0; n < 256; n++) Object.assign(pen, { fillStyle: `rgb(${style().colours[n]})` }).fillRect(30 + (n * 400) / 256, 22, 2.2, 12);
  pen.fillStyle = "#1c2530";
  pen.fillText(`${$("#layer").selectedOptions[0].text}, ${style().units}`, 230, 15);
  for (const value of ticks(style().centred ? -view.limit : 0, view.limit, 7)) {
    pen.fillRect(30 + 400 * shade(value), 34, 1, 4);
    pen.fillText(number(value + 0), 30 + 400 * shade(value), 51);
  }
  target.ariaLabel = `Colour scale, up to ${number(view.limit, 2)} ${style().units}`;
}

function saveMap() {
  const width = Math.max(canvas.width, 1400),
    page = Object.assign(element("canvas"), { width, height: canvas.height + 190 }),
    pen = page.getContext("2d");
  Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, page.width, page.height);
  Object.assign(pen, { fillStyle: "#111", font: "600 28px system-ui, sans-serif" }).fillText(subject(), 16, 42, width - 32);
  pen.drawImage(canvas, (width - canvas.width) / 2, 64);
  pen.drawImage($("#scale"), (width - 920) / 2, canvas.height + 72);
  page.toBlob((blob) => save(`map_${chosen.layer}_${chosen.period}_${chosen.method}.png`, blob));
}

function zoneAt([lon, lat]) {
  const pen = element("canvas").getContext("2d"),
    same = { x: (value) => value, y: (value) => value };
  const near = view.shapes.zones.filter(({ box, rings }) => rings.length > 1 || (box[0] <= lon && lon <= box[2] && box[1] <= lat && lat <= box[3]));
  const area = ({ box }) => (box[2] - box[0]) * (box[3] - box[1]);
  return near.sort((a, b) => area(a) - area(b)).find((zone) => pen.isPointInPath(pathOf(zone.rings, same), lon, lat, "evenodd"));
}

// Under the map, so that it hides nothing: the values at the place last pointed to.
function readOut() {
  const { west, east, south, north, dlon, dlat } = view.region.grid,
    [lon, lat] = view.pointer ?? [NaN, NaN];
  const isOnMap = lon >= west && lon < east && lat >= south && lat < north;
  $("#readout button").hidden = !isOnMap;
  if (!isOnMap) return $("#readout output").replaceChildren("Point or tap for values. Drag to pan, and pinch or double-click to zoom.");
  const [col, row] = [(lon - west) / dlon, (lat - south) / dlat].map(Math.floor),
    zone = zoneAt(view.pointer);
  const values = Object.entries(view.layers).filter(([name]) => name !== "significant").map(([name, { values, factor, nx }]) => {
    const value = values[Math.floor(row / factor) * nx + Math.floor(col / factor)];
    return ` · ${name} ${number(value)}${known(value) && name !== "days" ? `\u00a0${data.styles[name].units}` : ""}`;
  });
  $("#readout output").replaceChildren(
    element("b", place({ lat: south + (row + 0.5) * dlat, lon: west + (col + 0.5) * dlon })),
    ...(zone ? [" · ", link(`${zone.name}: ${quoted(view.budgets.get(zone.name))} ${RATE}`, () => choose({ zone: zone.name }))] : []),
    ...values,
  );
}

// A ring opens its card. Elsewhere the values are read, and on the zones' layer the zone is chosen.
function press(left, top) {
  const distance = (ring) => Math.hypot(ring.left - left, ring.top - top),
    [ring] = rings().filter((each) => distance(each) < 20).sort((a, b) => distance(a) - distance(b));
  view.pointer = frame().at(left, top);
  const zone = !ring && chosen.layer === "zones" ? { zone: zoneAt(view.pointer)?.name ?? "" } : {};
  return choose({ source: ring?.source.id ?? "", ...zone });
}

function zoomBy(factor) {
  const ring = rings().find(({ source }) => source.id === chosen.source);
  zoomAbout(ring ? frame().at(ring.left, ring.top) : [view.lon, view.lat], factor);
}

const fingers = new Map();
let travelled = 0;
canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  travelled = fingers.size ? Infinity : 0;
  fingers.set(event.pointerId, [event.offsetX, event.offsetY]);
};
canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
canvas.onpointermove = ({ pointerId, offsetX: left, offsetY: top }) => {
  const { at, perLon, perLat } = frame(),
    before = fingers.get(pointerId),
    other = [...fingers].find(([id]) => id !== pointerId)?.[1];
  if (!before) return ((view.pointer = at(left, top)), readOut());
  fingers.set(pointerId, [left, top]);
  travelled += Math.hypot(left - before[0], top - before[1]);
  const span = ([a, b]) => Math.hypot(a - other[0], b - other[1]) + 1;
  if (other) zoomAbout(at(...other), span([left, top]) / span(before));
  else moveTo(view.lon - (left - before[0]) / perLon, view.lat + (top - before[1]) / perLat, view.zoom);
};
canvas.onclick = (event) => travelled < 6 && press(event.offsetX, event.offsetY);
canvas.ondblclick = (event) => zoomAbout(frame().at(event.offsetX, event.offsetY), 2);
canvas.onwheel = (event) => {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoomAbout(frame().at(event.offsetX, event.offsetY), event.deltaY < 0 ? 1.25 : 0.8);
};
canvas.onkeydown = (event) => {
  const { width, height, at } = frame(),
    pan = (right, down) => () => moveTo(...at(width / 2 + 40 * right, height / 2 + 40 * down), view.zoom);
  const action = {
    ArrowLeft: pan(-1, 0),
    ArrowRight: pan(1, 0),
    ArrowUp: pan(0, -1),
    ArrowDown: pan(0, 1),
    "+": () => zoomBy(2),
    "=": () => zoomBy(2),
    "-": () => zoomBy(0.5),
    Enter: () => press(width / 2, height / 2),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
};
canvas.onfocus = canvas.onblur = () => view.region && draw();
$("#zoom-in").onclick = () => zoomBy(2);
$("#zoom-out").onclick = () => zoomBy(0.5);
$("#reset").onclick = () => moveTo(0, 0, 1);
$("#save-map").onclick = saveMap;
$("#readout button").onclick = () => {
  view.pointer = null;
  readOut();
  canvas.focus({ preventScroll: true });
};
