// A table that pages, filters, sorts and downloads. A column is [heading, a row's text, the field to sort by if any].
const PAGE = 15;

class Table {
  constructor(root) {
    Object.assign(this, { root, page: 0, rows: [], chosen: null, onchoose: null, sorted: null });
    $("input", root).oninput = () => this.draw(0);
    $(".previous", root).onclick = () => this.draw(this.page - 1);
    $(".next", root).onclick = () => this.draw(this.page + 1);
    $(".download", root).onclick = ({ target }) => download(target.dataset.file, this.visible());
  }

  fill(columns, rows, otherwise = "") {
    Object.assign(this, { columns, rows, otherwise, chosen: null }).draw(0);
  }

  visible() {
    const wanted = this.rows.length > PAGE ? $("input", this.root).value.trim().toLowerCase() : "";
    const rows = this.rows.filter(
      (row) => !wanted || this.columns.some(([, text]) => `${text(row)}`.toLowerCase().includes(wanted)),
    );
    return this.sorted ? rows.sort((a, b) => (b[this.sorted] ?? -1e300) - (a[this.sorted] ?? -1e300)) : rows;
  }

  choose(row) {
    this.chosen = row;
    if (row && !this.visible().includes(row)) $("input", this.root).value = "";
    this.draw(row ? Math.floor(this.visible().indexOf(row) / PAGE) : this.page);
  }

  draw(page) {
    const rows = this.visible(),
      first = (this.page = page) * PAGE,
      shown = rows.slice(first, first + PAGE);
    const heading = ([text, , field]) => {
      if (!field || this.rows.length < 2) return element("th", text);
      const button = element("button", text + (field === this.sorted ? " ▼" : " ▽"));
      button.onclick = () => Object.assign(this, { sorted: field === this.sorted ? null : field }).draw(0);
      return element("th", "", [Object.assign(button, { title: "Sort, largest first" })]);
    };
    const line = (row) => {
      const node = element(
        "tr",
        "",
        this.columns.map(([, text]) => element("td", text(row))),
      );
      if (this.onchoose) {
        Object.assign(node, {
          tabIndex: 0,
          onclick: () => this.onchoose(row),
          onkeydown: ({ key }) => key === "Enter" && node.click(),
        });
        node.setAttribute("aria-selected", row === this.chosen);
      }
      return node;
    };
    const none = element("tr", "", [element("td", this.rows.length ? "No row matches." : this.otherwise)]);
    $("table", this.root).replaceChildren(
      ...(shown.length ? [element("tr", "", this.columns.map(heading)), ...shown.map(line)] : [none]),
    );
    $("input", this.root).hidden = $(".pager", this.root).hidden = this.rows.length <= PAGE;
    $("output", this.root).textContent =
      `${Math.min(first + 1, rows.length)} to ${first + shown.length} of ${rows.length.toLocaleString("en")}`;
    $(".previous", this.root).disabled = !page;
    $(".next", this.root).disabled = first + PAGE >= rows.length;
    $(".download", this.root).hidden = !rows.length;
  }
}

// Every field, unrounded. Text that a spreadsheet would take for a formula gets a leading quote, as in dpipe's own files.
function download(name, rows) {
  const cell = (value) =>
    typeof value === "string" ? `"${value.replace(/^(?=\s*[=+\-@])/, "'").replaceAll('"', '""')}"` : (value ?? "");
  const text = [Object.keys(rows[0]), ...rows.map((row) => Object.values(row).map(cell))]
    .map((cells) => `${cells.join(",")}\n`)
    .join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(element("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

const tables = Object.fromEntries([...document.querySelectorAll(".table")].map((root) => [root.id, new Table(root)]));
