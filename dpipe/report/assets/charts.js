// Charts of values with intervals. Across the page they are laid out in percent, so they fit any screen or paper.
const INK = "var(--ink, #1c2530)",
  SOFT = "var(--soft, #566372)",
  RULE = "var(--rule, #dde2e7)",
  ALERT = "var(--alert, #b35300)",
  PAPER = "var(--paper, #fff)";

function shape(parent, tag, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes))
    ["fill", "stroke"].includes(name) ? node.style.setProperty(name, value) : node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// An empty chart, and the place of a value on its scale from 0 to 1, with round values to mark.
function chart(id, title, note, height, values) {
  const svg = $(`#${id} svg`),
    all = values.filter(known);
  const low = all.reduce((a, b) => Math.min(a, b), 0),
    high = all.reduce((a, b) => Math.max(a, b), 0) || Math.abs(low) / 10 || 1;
  svg.replaceChildren();
  svg.setAttribute("height", height);
  svg.ariaLabel = $(`#${id} b`).textContent = title;
  $(`#${id} .aside`).textContent = note;
  return [svg, (value) => (value - low) / (high - low), ticks(low, high, 5)];
}

// A row for each {label, value, low, high, mark, alert}, and a line through them all at the `reference`.
function drawRows(id, title, note, rows, reference) {
  const bottom = 21 * rows.length + 8;
  const [svg, scale, marks] = chart(id, title, note, bottom + 20, rows.flatMap((r) => [r.value, r.low, r.high, r.mark]));
  const x = (value) => `${43 + 53 * scale(value)}%`;
  for (const value of marks) {
    shape(svg, "line", { x1: x(value), x2: x(value), y1: 4, y2: bottom, stroke: value ? RULE : SOFT });
    shape(svg, "text", { x: x(value), y: bottom + 15, "text-anchor": "middle", fill: SOFT }, rate(value));
  }
  if (known(reference))
    shape(svg, "line", { x1: x(reference), x2: x(reference), y1: 4, y2: bottom, stroke: INK, "stroke-dasharray": "3 3" });
  rows.forEach((row, n) => {
    const y = 21 * n + 16,
      colour = row.alert ? ALERT : INK,
      label = row.label.length > 22 ? `${row.label.slice(0, 21)}…` : row.label;
    shape(svg, "text", { x: "40%", y: y + 4, "text-anchor": "end", fill: colour }, label + (row.alert ? " *" : ""));
    if (known(row.low)) shape(svg, "line", { x1: x(row.low), x2: x(row.high), y1: y, y2: y, stroke: colour, "stroke-width": 2 });
    if (known(row.mark))
      shape(svg, "line", { x1: x(row.mark), x2: x(row.mark), y1: y - 8, y2: y + 8, stroke: SOFT, "stroke-width": 4 });
    if (known(row.value))
      shape(shape(svg, "circle", { cx: x(row.value), cy: y, r: 4, fill: colour }), "title", {}, `${row.label}: ${rate(row.value)}`);
  });
}

// The budgets of some periods, by each method.
function drawSeries(id, title, note, rows, periods) {
  const values = rows.flatMap((row) => [row.tg_per_year, row.low, row.high, row.inventory_tg_per_year]);
  const [svg, scale, marks] = chart(id, title, note, 270, values),
    slot = 88 / periods.length;
  const x = (period, shift = 0) => `${12 + slot * (periods.indexOf(period) + 0.5) + shift}%`,
    y = (value) => 240 - 210 * scale(value);
  if (periods.includes(chosen.period))
    shape(svg, "rect", { x: x(chosen.period, -slot / 2), y: 24, width: `${slot}%`, height: 222, fill: RULE, opacity: 0.5 });
  for (const value of marks) {
    shape(svg, "line", { x1: "12%", x2: "100%", y1: y(value), y2: y(value), stroke: value ? RULE : SOFT });
    shape(svg, "text", { x: "11%", y: y(value) + 4, "text-anchor": "end", fill: SOFT }, rate(value));
  }
  const every = Math.ceil(periods.length / (innerWidth < 760 ? 4 : 8));
  for (const period of periods.filter((_, n) => n % every === 0 && (every === 1 || n < 0.93 * periods.length)))
    shape(svg, "text", { x: x(period), y: 262, "text-anchor": "middle", fill: SOFT }, period);
  data.methods.forEach(({ name, colour }, n) => {
    const group = shape(svg, "g", { class: "method" }),
      shift = (n - (data.methods.length - 1) / 2) * Math.min(2.5, slot / 5);
    shape(group, "text", { x: 76 * n + 4, y: 14, fill: colour }, `● ${name}`);
    for (const row of rows.filter((each) => each.method === name)) {
      const at = x(row.period, shift),
        listed = row.inventory_tg_per_year;
      if (known(row.low)) shape(group, "line", { x1: at, x2: at, y1: y(row.low), y2: y(row.high), stroke: colour, "stroke-width": 2 });
      if (known(listed)) shape(svg, "line", { x1: at, x2: at, y1: y(listed) - 1, y2: y(listed) + 1, stroke: INK, "stroke-width": 10 });
      const dot = { cx: at, cy: y(row.tg_per_year), r: periods.length > 30 ? 2 : 4, stroke: colour };
      shape(group, "circle", { ...dot, fill: isBound(row) ? PAPER : colour });
    }
  });
}

// As SVG on white, with its title and its note.
function saveChart(figure) {
  const own = $("svg", figure),
    height = +own.getAttribute("height"),
    lines = $(".aside", figure).textContent.match(/\S.{0,104}(?=\s|$)/g) ?? [];
  const size = { width: 720, height: height + 66 + 16 * lines.length };
  const svg = shape(element("div"), "svg", { ...size, "font-family": "sans-serif", "font-size": 12 });
  shape(svg, "rect", { ...size, fill: "#fff" });
  shape(svg, "text", { x: 10, y: 20, "font-size": 14, "font-weight": "bold" }, $("b", figure).textContent);
  shape(svg, "text", { x: 10, y: 38 }, subject());
  shape(svg, "svg", { x: 10, y: 46, width: 700, height }).append(...own.cloneNode(true).childNodes);
  lines.forEach((line, n) => shape(svg, "text", { x: 10, y: height + 64 + 16 * n }, line));
  save(`${figure.id}.svg`, new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" }));
}
for (const figure of document.querySelectorAll(".chart")) $(".save", figure).onclick = () => saveChart(figure);
