// What the reader chooses, and the page's address.
const SELECTS = ["region", "zone", "period", "method", "layer", "against"];
let latest = 0,
  remembering = null;

// Offer some values, and choose the first if the chosen one is not among them.
function offer(id, values, text = (value) => value) {
  const select = $(`#${id}`);
  if (select.offered !== values.join("\n")) select.replaceChildren(...values.map((value) => new Option(text(value), value)));
  select.offered = values.join("\n");
  select.parentNode.hidden = values.length < 2;
  if (id in chosen && !values.includes(chosen[id])) chosen[id] = values[0];
}

async function choose(changed, move = null) {
  const request = ++latest;
  Object.assign(chosen, changed);
  offer("region", data.regions.map(({ name }) => name));
  const region = data.regions.find(({ name }) => name === chosen.region),
    zones = [...new Set(matching(budget, ["region"]).map((row) => row.zone))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  offer("zone", zones, (name) => name || "the whole region");
  offer("period", region.periods, periodName);
  offer("method", data.methods.map(({ name }) => name));
  $("#layer [value=zones]").disabled = zones.length < 2;
  if (!(chosen.layer in data.styles || (chosen.layer === "zones" && zones.length > 1))) chosen.layer = "smoothed";
  if (chosen.against !== "method") chosen.against = region.periods.length > 1 ? "period" : "method";
  for (const id of SELECTS) $(`#${id}`).value = chosen[id];

  const loaded = await loadMap(region);
  if (request !== latest) return;
  Object.assign(view, region === view.region ? {} : { zoom: 1, pointer: null }, loaded);
  const { west, east, south, north } = region.grid;
  const basins = Object.entries(data.basins).filter(([, box]) => eastOf(box[0]) + box[2] - box[0] < east && box[1] > south && box[3] < north);
  offer("basin", ["", ...(east - west > 15 ? basins.map(([name]) => name) : [])], (name) => name || "a basin…");
  showBudget(region);
  showMap();
  showSources();
  move ? move() : moveTo(view.lon, view.lat, view.zoom);
  remember(0);
  document.body.dataset.shown = Object.values(chosen).join("|");
}

// Browsers limit how often an address may change, and a drag would pass that.
function remember(delay = 100) {
  const write = () => {
    const at = view.zoom > 1 ? { view: [view.lon, view.lat, view.zoom].map((value) => +value.toFixed(4)) } : {};
    history.replaceState(null, "", `#${new URLSearchParams(Object.entries({ ...chosen, ...at }).filter(([, value]) => value))}`);
  };
  clearTimeout(remembering);
  delay ? (remembering = setTimeout(write, delay)) : write();
}

function followAddress() {
  const asked = new URLSearchParams(location.hash.slice(1)),
    at = (asked.get("view") ?? "").split(",").map(Number);
  const move = () => moveTo(...(at.length === 3 && at.every(Number.isFinite) ? at : [0, 0, 1]));
  return choose(Object.fromEntries(Object.keys(chosen).map((key) => [key, asked.get(key) ?? ""])), move);
}

const chooseZone = (zone) =>
  choose({ zone }, () => (zone ? fit(view.shapes.zones.find(({ name }) => name === zone).box, 2.5) : moveTo(0, 0, 1)));

async function openSource(source) {
  const isNear = (place) => place.name === chosen.region;
  const holds = ({ grid }) => (source.lon - grid.west + 720) % 360 < grid.east - grid.west && source.lat > grid.south && source.lat < grid.north;
  const region = data.regions.filter(holds).sort((a, b) => isNear(b) - isNear(a))[0];
  await choose({ source: source.id, region: region.name }, () =>
    moveTo(eastOf(source.lon), source.lat, Math.max(view.zoom, (region.grid.north - region.grid.south) / 15)),
  );
  $("#figure").scrollIntoView({ block: "nearest" });
}

for (const id of SELECTS) $(`#${id}`).onchange = ({ target }) => (id === "zone" ? chooseZone(target.value) : choose({ [id]: target.value }));
$("#basin").onchange = ({ target }) => target.value && fit(data.basins[target.value]);
Object.assign(tables.zones, { isChosen: (row) => row.zone === chosen.zone, onchoose: (row) => chooseZone(row.zone === chosen.zone ? "" : row.zone) });
Object.assign(tables.sources, { isChosen: (source) => source.id === chosen.source, onchoose: openSource });

$("#changes").hidden = !changes.length;
$("#changes ul").append(
  ...changes.map((row, n) => {
    const show = row.of === "source" ? () => openSource(row) : () => choose({ region: row.region }).then(() => chooseZone(row.zone));
    return element("li", `${data.bulletin[n]} `, [link("Show", show)]);
  }),
);
$("#copy").onclick = () => {
  getSelection().selectAllChildren($("#paragraph"));
  $("#copy").textContent = document.execCommand("copy") ? "Copied" : "Selected: now copy it";
};
for (const anchor of document.querySelectorAll("nav a"))
  anchor.onclick = (event) => {
    event.preventDefault(); // it would replace the address
    Object.assign($(anchor.hash), { tabIndex: -1 }).focus({ preventScroll: true });
    $(anchor.hash).scrollIntoView();
  };
document.onkeydown = ({ key }) => {
  if (key !== "Escape") return;
  view.pointer = null;
  choose({ source: "" });
};
window.onbeforeprint = () => document.querySelectorAll("#ingests").forEach((each) => (each.open = true));
window.onhashchange = followAddress;
window.onresize = () => view.region && moveTo(view.lon, view.lat, view.zoom);
await followAddress();
