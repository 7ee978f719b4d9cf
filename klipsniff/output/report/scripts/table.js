// The messages of the visible span, a page of them at a time, around the cursor.
const PAGE_ROWS = 200;

const table = {
  all: DATA.rows.map(([place, line, party, text]) => ({ place, line, party, text })),
  matches: [],
  offset: 0,

  start() {
    byId("search").oninput = () => this.filter();
    byId("earlier-rows").onclick = () => this.showPage(this.offset - PAGE_ROWS);
    byId("later-rows").onclick = () => this.showPage(this.offset + PAGE_ROWS);
    byId("rows").onclick = ({ target }) => this.choose(target.closest("tr"));
    byId("rows").onkeydown = (event) => {
      const row = { Enter: event.target, ArrowUp: event.target.previousSibling, ArrowDown: event.target.nextSibling }[event.key];
      if (!row) return;
      event.preventDefault();
      this.choose(row);
      row.focus();
    };
    view.listeners.span.push(() => this.filter());
    view.listeners.cursor.push((origin) => origin !== this && this.followCursor(origin !== "hover"));
  },

  filter() {
    // "node 5" is one term, or the 5 would match any number that holds it.
    const terms = byId("search").value.toLowerCase().match(/(?:(?:to|from) )?node \d+|\S+/g) ?? [];
    const found = this.all.filter((row) => terms.every((term) => (row.words ??= `${row.line} ${row.party} ${row.text}`.toLowerCase()).includes(term)));
    this.matches = found.filter((row) => row.place >= view.start && row.place <= view.end);
    this.outside = found.length - this.matches.length;
    this.showPage(this.nearestToCursor() - PAGE_ROWS / 2);
  },

  nearestToCursor() {
    let nearest = 0;
    const distance = (at) => Math.abs(this.matches[at].place - view.cursor);
    for (let at = 1; at < this.matches.length; at++) {
      if (distance(at) < distance(nearest)) nearest = at;
    }
    return nearest;
  },

  showPage(offset) {
    const count = this.matches.length;
    this.offset = Math.max(Math.min(offset, count - PAGE_ROWS), 0);
    const page = this.matches.slice(this.offset, this.offset + PAGE_ROWS);
    const cells = (row) => [BY_LINE ? "" : placeText(row.place, 6), row.line, row.party, row.text].map((text) => element("td", {}, text));
    byId("rows").replaceChildren(...page.map((row, at) => element("tr", { tabIndex: at ? -1 : 0 }, ...cells(row))));
    byId("scroller").scrollTop = 0;
    const shown = count > PAGE_ROWS ? `Rows ${this.offset + 1} to ${this.offset + page.length} of ${count}` : `${count} rows`;
    byId("count").textContent = `${shown} in this span.${this.outside ? ` ${this.outside} more are outside it.` : ""}`;
    byId("earlier-rows").disabled = this.offset === 0;
    byId("later-rows").disabled = this.offset + PAGE_ROWS >= count;
  },

  // A mouse that only passes over the lanes turns no page.
  followCursor(mayTurnThePage) {
    const nearest = this.nearestToCursor();
    if (!this.matches.length) return;
    if (mayTurnThePage && (nearest < this.offset || nearest >= this.offset + PAGE_ROWS)) this.showPage(nearest - PAGE_ROWS / 2);
    const row = byId("rows").rows[nearest - this.offset];
    this.highlight(row);
    if (row) byId("scroller").scrollTop = row.offsetTop - byId("scroller").clientHeight / 2;
  },

  highlight(row) {
    byId("rows").querySelector(".at-cursor")?.classList.remove("at-cursor");
    row?.classList.add("at-cursor");
  },

  choose(row) {
    if (!row) return;
    this.highlight(row);
    view.moveCursor(this.matches[this.offset + row.sectionRowIndex].place, this);
  },
};
