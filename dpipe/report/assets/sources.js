// The point sources and the recent changes, and the card that describes a chosen source or place on the map.
const { sources, changes } = results;
sources.forEach((source, n) =>
  Object.assign(source, { number: n + 1, change: changes.find(({ id }) => id === source.id) }),
);
const sourcesIn = (region) => (region.sources ??= sources.filter((source) => holds(region.grid, source)));
const CHANGED = { new: "Started", stopped: "Stopped", up: "Increased", down: "Decreased" };
const sitesHeading = `Sites within ${sources[0]?.reach_km} km`;
let peaks = new Map(); // each source's hotspot on the map that is shown

// A source's row and its card are both made from these columns.
const sourceColumns = () => [
  ["Mean of daily plumes (kg/h)", (source) => quoted(source), { sort: "kg_per_hour" }],
  ["Peak on the map (kg/h)", (source) => quoted(peaks.get(source.id)) || "no clear peak"],
  ["Plumes seen", (source) => number(source.detections, 9), { sort: "detections" }],
  ["Clear overpasses", (source) => number(source.clear_overpasses, 9)],
  ["Last seen", (source) => source.last_seen ?? ""],
  ...(sites.length ? [[sitesHeading, (source) => number(source.sites_in_reach, 9), { sort: "sites_in_reach" }]] : []),
  [
    "Notes",
    ({ change, flags }) => [change && `${CHANGED[change.kind]} on ${change.date}`, flags].filter(Boolean).join("; "),
    WORDS,
  ],
];
const CARD_ONLY = [
  ["First seen", (source) => source.first_seen ?? ""],
  ["Start of the averaging period", (source) => source.since],
  ["Emission of the 5 × 5 cells around it (kg/h)", (source) => quoted(peaks.get(source.id), "footprint")],
  ["Map resembles", (source) => peaks.get(source.id)?.follows],
];

function showSources(region) {
  // Hotspots are listed strongest first, and the last entry for a key is the one that a Map keeps.
  peaks = new Map(
    matching(results.hotspots, "region", "period", "method")
      .reverse()
      .map((spot) => [spot.source, spot]),
  );
  const name = ["Source", (source) => `${source.number}. ${source.id}`],
    nearest = sites.length && ["Nearest site", (source) => source.near[0]?.[0] ?? "", WORDS];
  tables.sources.fill(
    `Sources, with their peaks for ${chosenDates()} by the ${chosenMethod()}`,
    [name, ...sourceColumns(), nearest],
    sourcesIn(region),
    "No source stands out from the noise.",
  );

  const source = sourcesIn(region).find(({ id }) => id === chosen.source),
    cell = !source && chosenCell();
  const columns = [
    ["Quantity", ([name]) => name],
    ["Value", ([, value]) => value],
  ];
  if (source) {
    const lines = [...sourceColumns(), ...CARD_ONLY].map(([name, text]) => [name, text(source)]);
    tables.readout.fill(
      `Source ${source.number} at ${place(source)}`,
      columns,
      lines.filter(([, value]) => value),
    );
  } else tables.readout.fill(cell ? place(cell) : "", columns, cell ? valuesAt(cell) : []);
  const near = source?.near ?? [],
    title = sitesHeading + (near.length < source?.sites_in_reach ? `: the nearest ${near.length}` : "");
  tables.sites.fill(
    title,
    [
      ["Site", ([name]) => name],
      ["Distance (km)", ([, km]) => number(km)],
    ],
    near,
  );
  if (!source && !cell && $("#card").contains(document.activeElement)) canvas.focus({ preventScroll: true });
  $("#card").hidden = !source && !cell;
}

const changedPlace = (row) => (row.of === "source" ? `Source at ${place(row)}` : areaName(row));
function showChanges(onchoose) {
  const columns = [
    ["Place", changedPlace],
    ["Change", (row) => CHANGED[row.kind], WORDS],
    ["Date", (row) => row.date],
    ["Rate", (row) => signed(row.step), WORDS],
    [
      "Notes",
      (row) => row.processor_change && `This may be due to the change of processor from ${row.processor_change}.`,
      WORDS,
    ],
  ];
  Object.assign(tables.changes, { onchoose }).fill("Recent changes", columns, changes, "No change was found.");
  const [first, ...others] = changes;
  if (($("#news").hidden = !first)) return;
  const more = others.length ? ` It is one of ${changes.length} recent changes.` : "";
  $("#news").append(
    link(changedPlace(first), () => onchoose(first)),
    ` ${CHANGED[first.kind].toLowerCase()} on ${first.date}.${more}`,
  );
}
