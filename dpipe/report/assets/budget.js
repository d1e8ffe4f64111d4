// The chosen budget: its opening figures, its zones, its uncertainty, its course in time, and its sectors.
const hasInventory = results.budget.some((row) => "inventory_tg_per_year" in row);
const isBound = (row) => row.flags.includes("lower bound");
const ofChosenBudget = (rows) => matching(rows, "region", "zone", "period");
const budgetCaption = () => `${caption(areaName(), chosenDates(), chosenMethod())}.`;
const factor = (name) => (row) => (Math.abs((row[name] ?? 1) - 1) >= 0.005 ? row[name].toFixed(2) : "");

const EMISSION = ["Emission (Tg/yr)", (row) => valueOf(row) || "no estimate", { sort: "tg_per_year" }];
const INTERVAL = ["95% interval (Tg/yr)", intervalOf];
const INVENTORY = hasInventory && [
  "Inventory (Tg/yr)",
  (row) => number(row.inventory_tg_per_year),
  { sort: "inventory_tg_per_year" },
];
const COVERAGE = ["Area with an estimate", (row) => percent(row.map_coverage), { sort: "map_coverage" }];
const DAYS = ["Days with data", (row) => number(row.days, 9)];
const NOTES = ["Notes", (row) => row.notes, WORDS];
const QUANTITIES = [
  EMISSION,
  INTERVAL,
  ["Detection limit (Tg/yr)", (row) => row.limit],
  ["Emission (t/h)", (row) => valueOf(row, "hourly")],
  ["95% interval (t/h)", (row) => intervalOf(row, "hourly")],
  ["Inventory in the same cells (Tg/yr)", (row) => number(row.inventory_tg_per_year)],
  ["Inventory in the whole outline (Tg/yr)", (row) => number(row.whole_inventory_tg_per_year)],
  DAYS,
  COVERAGE,
  ["Area seen on an average day", (row) => percent(row.daily_coverage)],
  ["Factor applied for the wind's height", factor("wind_scale")],
  ["Factor applied for the wind's daily cycle", factor("daily_cycle")],
  ["Factor applied for the averaging kernel", factor("kernel_factor")],
  ["Lifetime (h)", (row) => row.lifetime_hours?.toFixed(1) ?? ""],
  ["Ratio of NOx to NO2", factor("nox_ratio")],
  ["Air-mass factor", factor("amf_factor")],
];
const TERMS = {
  sigma_sampling: "the sampling of days",
  sigma_wind: "the wind speed",
  sigma_wind_scale: "the height and hour of the wind",
  sigma_kernel: "the satellite's sensitivity near the ground",
  sigma_pattern: "persistent patterns of retrieval bias",
  sigma_slope: "the background's slope with latitude",
  sigma_lifetime: "the lifetime of the gas",
  sigma_nox_ratio: "the ratio of NOx to NO2",
  sigma_amf: "the air-mass factor",
  bias_venting: "gas that leaves the boundary layer",
  bias_wide: "the large width of the outline",
  bias_unseen: "the area that was not observed",
  bias_station: "the distance to the weather station",
  bias_method: "emission that the method misses",
};

// A table with a column for each method, and a row for each quantity that any of them has.
function fillByMethod(table, title, quantities, rows) {
  const columns = data.methods.map(({ name, label }) => [
    label,
    ([, text]) => text(rows.find((row) => row.method === name)),
  ]);
  table.fill(
    title,
    [["Quantity", ([heading]) => heading], ...columns],
    quantities.filter(([, text]) => rows.some((row) => text(row))),
  );
}

// The warnings on the chosen budget, most serious first. One with no region is on the inputs, and applies to all.
function chosenWarnings() {
  const isOfZone = (row) => row.zone === chosen.zone || (row.kind === "no estimate" && !row.method);
  const applies = (row) =>
    !row.region ||
    (isOfZone(row) && ["region", "period", "method"].every((key) => !row[key] || row[key] === chosen[key]));
  const distinct = new Map(results.warnings.filter(applies).map((row) => [row.warning, row]));
  return [...distinct.values()].sort((a, b) => (a.rank ?? 99) - (b.rank ?? 99));
}

// The most serious warning on the budget, or else the term that adds most to its interval.
function largestDoubt([warning], errors) {
  if (known(warning?.rank)) return warning.headline;
  const size = (term) => (errors[term] ?? 0) * (term.startsWith("sigma") ? 1.96 : 1);
  return `The largest uncertainty comes from ${TERMS[Object.keys(TERMS).sort((a, b) => size(b) - size(a))[0]]}.`;
}

function comparedWithInventory(row) {
  const listed = row.inventory_tg_per_year;
  const below = isBound(row) ? "is lower, but it is only a lower bound" : "is significantly lower";
  const verdict =
    listed < row.low ? "is significantly higher" : listed > row.high ? below : "does not differ significantly";
  return known(listed) && `The inventory has ${number(listed)} Tg/yr in the same cells. The estimate ${verdict}.`;
}

function showOpening(row, warnings, errors) {
  $("#subject").replaceChildren(`${areaName()}, `, element("span", chosenDates()));
  $("#total").textContent = valueOf(row) ? `${valueOf(row)} Tg/yr` : "No estimate";
  const zero = row.low <= 0 && row.high >= 0 ? " This is consistent with zero." : "",
    limit = row.limit && ` The detection limit is ${row.limit} Tg/yr.`;
  $("#interval").textContent = valueOf(row) && `95% interval: ${intervalOf(row)} Tg/yr.${zero}${limit}`;
  $("#doubt").textContent = largestDoubt(warnings, errors);
  const facts = [
    ...warnings
      .slice(1)
      .filter((each) => known(each.rank))
      .map((each) => each.headline),
    valueOf(row) && `That is ${valueOf(row, "hourly")} tonnes an hour, by the ${chosenMethod()}. ${row.nox}`,
    comparedWithInventory(row),
    `Days with data: ${number(row.days, 9)}. On an average day, the satellite saw ${percent(row.daily_coverage)} of the area.`,
  ];
  $("#facts").replaceChildren(...facts.filter(Boolean).map((text) => element("p", text)));
}

// Every period or method has its own named column, whichever of them is chosen.
function showZones(region) {
  const byPeriod = chosen.against === "period",
    across = byPeriod ? region.periods.map((name) => ({ name, label: data.periods[name] })) : data.methods;
  const rows = matching(results.budget, "region", byPeriod ? "method" : "period").filter((row) => row.zone);
  const found = new Map(rows.map((row) => [`${row[chosen.against]} ${row.zone}`, row]));
  const budgets = across.map(({ name, label }) => [
    label,
    (row) => quoted(found.get(`${name} ${row.zone}`)) || "no estimate",
  ]);
  const ranked = matching(rows, chosen.against).sort(largestFirst("tg_per_year"));
  const title = `Zones, ranked for ${chosenDates()} by the ${chosenMethod()}`;
  tables.zones.fill(title, [["Zone", (row) => row.zone], ...budgets, INVENTORY, COVERAGE, NOTES], ranked);
}

function showErrors(budgets, errors) {
  const terms = Object.entries(TERMS).map(([term, words]) => [
    `${words[0].toUpperCase()}${words.slice(1)} (${term.startsWith("sigma") ? "±" : "+"})`,
    (row) => (row[term] > 0.002 * row.sigma ? number(row[term], 2) : ""),
  ]);
  const total = ["95% interval", ({ method }) => intervalOf(budgets.find((row) => row.method === method))];
  fillByMethod(
    tables.errors,
    `Terms of the interval in Tg/yr: ${areaName()}, ${chosenDates()}`,
    [...terms, total],
    errors,
  );
}

// The other methods are compared with the first one only.
function showSensitivity(budget) {
  const applies = (row) => (row.choice === "method" ? data.methods[0].name : row.method) === chosen.method;
  const rows = ofChosenBudget(results.sensitivity).filter(applies);
  const note = "A star marks a difference from the reported budget (dashed) that is significant at the 1% level.";
  const bars = rows.map((row) => ({ ...row, isStarred: row.significant, inventory_tg_per_year: null }));
  drawRows("sensitivity", "The budget under other choices", `${budgetCaption()} ${note}`, bars, budget.tg_per_year);
  const significant = [
    "Differs significantly",
    (row) => (known(row.sigma_difference) ? (row.significant ? "yes" : "no") : ""),
  ];
  tables.sensitivity.fill(
    `Other choices: ${areaName()}, ${chosenDates()}`,
    [["Choice", (row) => row.label], EMISSION, INTERVAL, significant],
    rows,
  );
}

function showOverTime(region) {
  const periods = region.periods.filter((period) => period !== "all");
  const rows =
    periods.length > 1 ? matching(results.budget, "region", "zone").filter((row) => row.period !== "all") : [];
  const note =
    (rows.some(isBound) ? "A hollow point is a lower bound. " : "") + (hasInventory ? "Dashes are the inventory." : "");
  drawSeries("series", "The budget in each period", `${caption(areaName())}. ${note}`, rows, periods);
  const keys = [
    ["Period", (row) => data.periods[row.period]],
    ["Method", (row) => methodName(row.method), WORDS],
  ];
  tables.series.fill(`${areaName()} in each period`, [...keys, EMISSION, INTERVAL, INVENTORY, DAYS, NOTES], rows);

  const applies = (row) =>
    row.kind === "hotspot" ? row.step_date && !chosen.zone : row.zone === chosen.zone && row.method === chosen.method;
  const columns = [
    ["Place", (row) => (row.kind === "hotspot" ? `Source at ${place(row)}` : areaName(row))],
    ["Change each year", valueOf],
    ["95% interval", intervalOf],
    ["Units", (row) => row.units],
    [
      "Date of a step",
      (row) => row.step_date && `${row.step_date} (${row.step_earliest} to ${row.step_latest})`,
      WORDS,
    ],
    ["Size of the step", (row) => signed(row.step), WORDS],
  ];
  tables.trends.fill(
    `Trends, ${chosenMethod()}`,
    columns,
    matching(results.trends, "region").filter(applies),
    "There is too little data for a trend.",
  );
}

function showSectors() {
  const rows = matching(ofChosenBudget(results.sectors), "method").filter(
    (row) => row.tg_per_year || row.inventory_tg_per_year,
  );
  rows.sort(largestFirst("inventory_tg_per_year"));
  $("#no-sectors").hidden = rows.length > 0;
  const bars = rows
    .filter((row, n) => n < 10 || row.sector === "unattributed")
    .map((row) => ({ ...row, label: shortSector(row.sector), isStarred: !!row.overlaps_with }));
  const note =
    "Grey marks are the inventory. A starred sector overlaps another, so the split between them is taken from the inventory.";
  drawRows("sectors", "The largest sectors", `${budgetCaption()} ${note}`, bars);
  const own = [
    ["Ratio to the inventory", (row) => quoted(row, "ratio")],
    ["Overlaps with", (row) => shortSector(row.overlaps_with), WORDS],
  ];
  tables.sectors.fill(
    `Sectors: ${areaName()}, ${chosenDates()}`,
    [["Sector", (row) => shortSector(row.sector)], EMISSION, INTERVAL, INVENTORY, ...own],
    rows,
  );
}

// A prefix that all the sectors share, such as "emi_", would crowd the rest of their names out of a chart.
const sectorNames = [...new Set(results.sectors.map((row) => row.sector))].filter((name) => name !== "unattributed");
const prefix = sectorNames[0]?.match(/^[^_]*_(?=.)/)?.[0];
const shortSector = (names) =>
  prefix && sectorNames.every((name) => name.startsWith(prefix)) ? names.replaceAll(prefix, "") : names;

function showBudget(region) {
  const [budgets, errors] = [results.budget, results.errors].map(ofChosenBudget);
  const [row] = matching(budgets, "method"),
    warnings = chosenWarnings();
  showOpening(row, warnings, matching(errors, "method")[0]);
  fillByMethod(tables.budget, `${areaName()}, ${chosenDates()}`, QUANTITIES, budgets);
  showZones(region);
  showErrors(budgets, errors);
  tables.warnings.fill("Warnings", [["Most serious first", (each) => each.warning.replaceAll("`", "")]], warnings);
  showSensitivity(row);
  showOverTime(region);
  showSectors();
}

const commands = new Set(results.sensitivity.filter((row) => !row.region).map((row) => row.how));
$("#ingests").hidden = !commands.size;
$("#ingests").append(...[...commands].map((command) => element("pre", command)));
$("#no-sensitivity").hidden = results.sensitivity.length > 0;
