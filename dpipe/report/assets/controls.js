// Region, period and method.
const options = (select, names) => select.replaceChildren(...names.map((name) => new Option(name, name)));
let shownRegion = null, latest = 0;

async function show() {
  const request = ++latest, region = data.regions[$("#region").selectedIndex];
  const period = $("#period").value, method = $("#method").value, layers = region.layers[$("#period").selectedIndex];
  const names = panels.map(({ name }) => (name === "emission" ? `emission_${method}` : name));
  const [lines, sigma, ...maps] = await Promise.all([
    region === shownRegion ? view.lines : unpack(region.lines),
    ...[`emission_${method}_sigma`, ...names].map((name) => decode(layers[name])),
  ]);
  if (request !== latest) return;
  const { grid } = region, zoom = region === shownRegion ? view.zoom : 1;
  shownRegion = region;
  Object.assign(view, { grid, lines, sigma: sigma?.values });
  $("#maps").classList.toggle("wide", grid.east - grid.west > 1.7 * (grid.north - grid.south));
  $("#coarse").textContent = grid.factor > 1 ? `To keep this page small, it shows means of ${grid.factor} × ${grid.factor} cells. The files in maps/ hold every cell and its sigma.` : "";
  showTables(region, period, method);
  panels.forEach((panel, n) => setLayer(panel, maps[n]));
  moveTo(view.lon, view.lat, zoom);
  document.body.dataset.shown = [region.name, period, method].join("|");
}

options($("#region"), data.regions.map((region) => region.name));
options($("#period"), data.regions[0].periods);
options($("#method"), data.methods.map((method) => method.name));
$("#controls").onchange = window.onresize = show;
await show();
