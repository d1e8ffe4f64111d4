// The budget at the top, its chart over time, and the tables.
const hasInventory = budget.some((row) => "inventory_tg_per_year" in row);
const largest = budget.reduce((most, row) => Math.max(most, Math.abs(row.tg_per_year ?? 0)), 0);
const [RATE, PER_TG] = largest && largest < 0.1 ? ["Gg/yr", 1000] : ["Tg/yr", 1];
const rate = (value, digits) => number(known(value) ? value * PER_TG : null, digits);
const tooLittle = (row) => row.too_little_data !== "";
const range = (row) => (known(row.low) ? `${rate(row.low)} to ${rate(row.high)}` : "–");
const totalRange = (row) => range({ low: row.low_total, high: row.high_total });

const RATE_COLUMN = [
  RATE,
  (row) =>
    tooLittle(row) && known(row.tg_per_year) ? `(${rate(row.tg_per_year, 2)}) too little data` : rate(row.tg_per_year),
  "tg_per_year",
];
const FIGURES = [
  RATE_COLUMN,
  ["Total 95% interval", totalRange],
  ["Flags", (row) => row.flags || "–"],
  ...(hasInventory ? [["Inventory", (row) => rate(row.inventory_tg_per_year)]] : []),
  ...(hasInventory ? [["Whole inventory", (row) => rate(row.whole_inventory_tg_per_year)]] : []),
  ["Map coverage", (row) => percent(row.map_coverage), "map_coverage"],
  ["Daily coverage", (row) => percent(row.daily_coverage)],
  ["Days", (row) => row.days],
  ["95% interval", range],
  ["Sigma", (row) => rate(row.sigma, 2)],
  ["Propagated sigma", (row) => rate(row.sigma_propagated, 2)],
];
const ERRORS = [
  ["Method", (row) => row.method],
  RATE_COLUMN,
  ["Sampling", (row) => rate(row.sigma, 2)],
  ["Wind", (row) => rate(row.sigma_wind, 2)],
  ["Lasting pattern", (row) => rate(row.sigma_pattern, 2)],
  ["Sloping background", (row) => rate(row.sigma_slope, 2)],
  ...(budget.some((row) => row.sigma_lifetime) ? [["Lifetime", (row) => rate(row.sigma_lifetime, 2)]] : []),
  ["Total", (row) => rate(row.sigma_total, 2)],
  ["Low wind", (row) => rate(row.bias_wind, 2)],
  ["Wide source", (row) => rate(row.bias_wide, 2)],
  ["Total 95% interval", totalRange],
];
const SPOT_FIGURES = [
  ["No.", (spot) => spot.number],
  ["Place", (spot) => `${latitude(spot.lat)} ${longitude(spot.lon)}`],
  ["Excess, kg/h", (spot) => number(spot.kg_per_hour), "kg_per_hour"],
  ["Sigma", (spot) => number(spot.sigma, 2)],
  ["Footprint, kg/h", (spot) => number(spot.footprint_kg_per_hour), "footprint_kg_per_hour"],
  ["Days", (spot) => spot.days],
  ["Correlates with", (spot) => spot.follows || "–"],
  ...(hotspots.some((spot) => "sites" in spot) ? [["Sites within reach", (spot) => spot.sites || "–"]] : []),
];
const TRENDS = [
  [
    "Of",
    (row) =>
      row.kind === "hotspot" ? `Hotspot at ${latitude(row.lat)} ${longitude(row.lon)}` : row.zone || row.region,
  ],
  ["Units", (row) => row.units],
  ["Mean", (row) => number(row.mean)],
  ["Trend a year", (row) => number(row.trend_per_year, 2)],
  [
    "95% interval",
    (row) => (known(row.trend_low) ? `${number(row.trend_low, 2)} to ${number(row.trend_high, 2)}` : "–"),
  ],
  ["Step", (row) => (row.step_date ? `${row.step_date} (${row.step_earliest} to ${row.step_latest})` : "–")],
  ["Before and after", (row) => (row.step_date ? `${number(row.before, 2)} to ${number(row.after, 2)}` : "–")],
];

function headline(row) {
  if (!known(row.tg_per_year)) return "No estimate";
  if (tooLittle(row)) return "Too little data";
  if (row.flags.includes("lower bound") && row.low > 0) return `${rate(row.tg_per_year)} ${RATE}, a lower bound`;
  if (row.low <= 0) return `${rate(row.tg_per_year, 2)} ± ${rate(row.high - row.tg_per_year, 2)} ${RATE}`;
  return `${rate(row.tg_per_year)} ${RATE}`;
}

// The sentences under the headline.
function howSure(row) {
  if (!known(row.tg_per_year)) return "";
  if (tooLittle(row)) return `What was seen adds up to ${rate(row.tg_per_year, 2)} ${RATE}, but ${row.too_little_data}.`;
  const sentences = [
    `Total 95% interval: ${totalRange(row)} ${RATE}. Sampling and noise alone give ${range(row)}.`,
  ];
  if (row.low_total <= 0 && row.high_total >= 0) sentences.unshift("This cannot be told from zero.");
  if (hasInventory)
    sentences.push(
      `The inventory has ${rate(row.inventory_tg_per_year)} ${RATE} in the same cells, and ${rate(row.whole_inventory_tg_per_year)} in the whole outline.`,
    );
  return sentences.join(" ");
}

function showLead(row, e2, doubts) {
  const isThin = tooLittle(row);
  $("#subject").textContent =
    `${row.region}, ${row.period === "all" ? document.body.dataset.dates : row.period}, by the ${row.method} method`;
  $("#lead").classList.toggle("thin", isThin);
  $("#total").textContent = headline(row);
  $("#interval").textContent = howSure(row);
  $("#comparison").textContent =
    !isThin && e2 && e2 !== row && !tooLittle(e2)
      ? `E2, the published method, gives ${rate(e2.tg_per_year)} ${RATE}.`
      : "";
  $("#facts").textContent =
    `From ${row.days} day${row.days === 1 ? "" : "s"}. ${percent(row.map_coverage)} of the area has an estimate, and ${percent(row.daily_coverage)} was seen on an average day.`;
  $("#about").textContent = $(`#explained [data-method="${row.method}"]`).textContent;
  $("#doubts").textContent = doubts
    ? `Read the ${doubts === 1 ? "warning" : `${doubts} warnings`} before you use this number`
    : "";
}

function showSeries(region, chosen) {
  const svg = $("#series"),
    width = svg.clientWidth,
    height = svg.clientHeight,
    left = 52;
  if (width <= left) return; // the window is collapsed, and a resize will follow
  const rows = budget.filter((row) => row.region === region.name && !row.zone && known(row.tg_per_year));
  const values = rows.flatMap((row) => [row.tg_per_year, row.low, row.high, row.inventory_tg_per_year]).filter(known);
  const low = Math.min(0, ...values),
    high = Math.max(0, ...values) || Math.abs(low) / 10 || 1;
  const slot = (width - left) / region.periods.length,
    x = (period) => left + slot * (region.periods.indexOf(period) + 0.5);
  const y = (value) => 24 + ((height - 56) * (high - value)) / (high - low);
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
  };
  svg.replaceChildren();
  if (region.periods.length > 1)
    add("rect", { x: x(chosen) - slot / 2, y: 18, width: slot, height: height - 44, fill: "#eef2f6" });
  add("text", { x: 0, y: 11, fill: "#566372" }, RATE);
  for (const value of ticks(low, high, 6)) {
    add("line", { x1: left, x2: width, y1: y(value), y2: y(value), stroke: value ? "#e0e5ea" : "#8894a0" });
    add("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end", fill: "#566372" }, rate(value));
  }
  for (const period of region.periods.filter((_, n) => n % Math.ceil(84 / slot) === 0))
    add("text", { x: Math.min(x(period), width - 32), y: height - 6, "text-anchor": "middle", fill: "#566372" }, period);
  for (const row of rows) {
    const place = data.methods.findIndex((method) => method.name === row.method),
      { colour } = data.methods[place];
    const at = x(row.period) + (place - (data.methods.length - 1) / 2) * Math.min(26, slot / 4),
      listed = row.inventory_tg_per_year;
    if (known(row.low))
      add("line", { x1: at, x2: at, y1: y(row.low), y2: y(row.high), stroke: colour, "stroke-width": 2 });
    if (known(listed))
      add("line", { x1: at - 7, x2: at + 7, y1: y(listed), y2: y(listed), stroke: "#000", "stroke-width": 2 });
    add("circle", {
      cx: at,
      cy: y(row.tg_per_year),
      r: Math.min(4.5, Math.max(2, slot / 8)),
      fill: tooLittle(row) ? "#fff" : colour,
      stroke: colour,
    });
  }
  const keys = data.methods.map(({ name, colour }) =>
    Object.assign(element("span", `● ${name}`), { style: `color: ${colour}` }),
  );
  const hint = region.periods.length > 1 ? "" : " Run with --period year, season or month for more periods.";
  $("#legend").replaceChildren(
    ...keys,
    `Bars are 95% intervals, of sampling and noise alone.${rows.some(tooLittle) ? " Hollow points have too little data." : ""}${hasInventory ? " Black dashes are the inventory." : ""}${hint}`,
  );
}

function showTables(region, period, method) {
  const rows = budget.filter((row) => row.region === region.name && row.period === period);
  const zones = rows.filter((row) => row.zone && row.method === method);
  const applies = (own, chosen) => !own || own === chosen;
  const doubts = warnings.filter(
    (each) => applies(each.region, region.name) && applies(each.period, period) && applies(each.method, method),
  );
  const changes = trends.filter(
    (row) => row.region === region.name && (row.kind === "hotspot" || row.method === method),
  );
  const spots = hotspots.filter(
    (spot) => spot.region === region.name && spot.period === period && spot.method === method,
  );
  view.spots = spots.map((spot, n) => ({ number: n + 1, ...spot }));

  const whole = data.methods.map(({ name }) => rows.find((row) => !row.zone && row.method === name));
  showLead(
    ...[method, "e2"].map((name) => whole.find((row) => row.method === name)),
    doubts.filter((each) => !each.zone).length,
  );
  showSeries(region, period);
  tables.methods.fill([["Method", (row) => row.method], ...FIGURES], whole);
  tables.errors.fill(ERRORS, whole);
  tables.zones.fill([["Zone", (row) => row.zone], ...FIGURES], zones);
  $("#zone-section").hidden = !zones.length;
  tables.hotspots.fill(SPOT_FIGURES, view.spots, "No peak stands out from the noise.");
  tables.trends.fill(TRENDS, changes, "The record is too short for a trend.");
  tables.warnings.fill(
    [["Warning", (each) => (each.zone ? `${each.zone}: ` : "") + each.warning]],
    doubts,
    "None for this region, period and method.",
  );
}
