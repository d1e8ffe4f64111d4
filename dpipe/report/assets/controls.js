// Region, period, method and hotspot. The page's address keeps them, so that a link shows the same.
const CONTROLS = ["region", "period", "method"];
const options = (select, names) => select.replaceChildren(...names.map((name) => new Option(name, name)));
let shownRegion = null,
  latest = 0;

async function show(hotspot) {
  const request = ++latest,
    region = data.regions[$("#region").selectedIndex];
  const period = $("#period").value,
    method = $("#method").value,
    layers = region.layers[$("#period").selectedIndex];
  const [lines, ...maps] = await Promise.all([
    region === shownRegion ? view.lines : unpack(region.lines),
    ...panels.map(({ name }) => decode(layers[`${name} ${method}`] ?? layers[name])),
  ]);
  if (request !== latest) return;
  const { grid } = region;
  Object.assign(view, { grid, lines }, region === shownRegion ? {} : { zoom: 1, pointer: null });
  shownRegion = region;
  $("#maps").classList.toggle("wide", grid.east - grid.west > 1.7 * (grid.north - grid.south));
  $("#coarse").textContent =
    grid.factor > 1
      ? `To keep this page small, it shows means of ${grid.factor} × ${grid.factor} cells. The files in maps/ hold every cell.`
      : "";
  showTables(region, period, method);
  panels.forEach((panel, n) => setLayer(panel, maps[n], region.limits[panel.name]));
  moveTo(view.lon, view.lat, view.zoom);
  chooseSpot(view.spots[hotspot - 1] ?? null);
  document.body.dataset.shown = [region.name, period, method].join("|");
}

function chooseSpot(spot) {
  view.spot = spot;
  tables.hotspots.choose(spot);
  moveTo(...(spot && !isInView(spot) ? [eastOf(spot), spot.lat] : [view.lon, view.lat]), view.zoom);
  const chosen = [...CONTROLS.map((id) => [id, $(`#${id}`).value]), ...(spot ? [["hotspot", spot.number]] : [])];
  history.replaceState(null, "", `#${new URLSearchParams(chosen)}`);
}

function followAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  for (const id of CONTROLS)
    if ([...$(`#${id}`).options].some(({ value }) => value === asked.get(id))) $(`#${id}`).value = asked.get(id);
  return show(asked.get("hotspot"));
}

options(
  $("#region"),
  data.regions.map((region) => region.name),
);
options($("#period"), data.regions[0].periods);
options(
  $("#method"),
  data.methods.map((method) => method.name),
);
tables.hotspots.onchoose = (spot) => {
  chooseSpot(spot);
  $("#smoothed").scrollIntoView({ block: "nearest" });
};
$("#doubts").onclick = (event) => {
  event.preventDefault(); // it would replace the address
  $("#warnings").scrollIntoView();
};
$("#controls").onchange = () => show();
window.onhashchange = followAddress;
window.onresize = () => {
  if (!shownRegion) return;
  moveTo(view.lon, view.lat, view.zoom);
  showSeries(shownRegion, $("#period").value);
};
await followAddress();
