// The list of messages, frames or lines of a log. Only the rows in view are in the document.

const TALLEST_SCROLL = 6e6; // pixels; browsers refuse much more
const SPARE_ROWS = 40; // that are fetched on each side

const list = {
  first: 0, // the positions of the rows that pass the filter
  stop: 0,
  top: 0, // the position at the top edge, with its fraction
  held: { start: 0, rows: [], of: null },
  selected: null, // a row
  scrollTop: 0,

  start() {
    onViewChange(["list", "filters"], list.reload);
    onViewChange(["key"], () => view.key === list.selected?.key || list.restore());
    onViewChange(["columns"], list.render);
    onViewChange(["isFollowing"], list.load);
    new ResizeObserver(() => (list.syncScrollbar(), list.render(), list.load())).observe(byId("scroller"));
    byId("scroller").addEventListener("scroll", list.onScroll);
    byId("scroller").addEventListener("scrollend", list.syncScrollbar);
    byId("scroller").addEventListener("keydown", list.onKey);
    // The row may be drawn anew between the press and the release, and then a mouse gives no click.
    // A tap must wait for its click, or that would land in the panes that it has just opened.
    let pressed;
    const choosePressed = () => {
      if (!pressed) return;
      byId("panes").classList.add("is-open"); // on a phone, only a tap opens them
      list.choose(Number(pressed));
      pressed = undefined;
    };
    byId("rows").addEventListener("pointerdown", ({ button, target }) => {
      pressed = button ? undefined : target.closest("[data-position]")?.dataset.position;
    });
    byId("rows").addEventListener("pointerup", (event) => event.pointerType === "mouse" && choosePressed());
    byId("rows").addEventListener("click", choosePressed);
  },

  rowHeight: () => parseFloat(getComputedStyle(byId("scroller")).getPropertyValue("--row-height")),
  rowsInView: () => Math.max(byId("scroller").clientHeight / list.rowHeight() - (isPhone() ? 0 : 1), 1),
  lastTop: () => Math.max(list.stop - list.rowsInView(), list.first),
  query: () => [view.list, currentFilter()],
  rowAt: (position) => (list.held.of === list.query().join() ? list.held.rows[position - list.held.start] : undefined),

  async fetchAround(position, count) {
    const query = list.query();
    const { first, stop, start, rows } = await backend.rows(...query, Math.max(Math.floor(position) - SPARE_ROWS, 0), Math.ceil(count) + 2 * SPARE_ROWS);
    if (query.join() === list.query().join()) Object.assign(list, { first, stop, held: { start, rows, of: query.join() } });
  },

  load: coalesced(async () => {
    const count = list.rowsInView();
    try {
      await list.fetchAround(isFollowing() ? list.lastTop() : list.top, count);
      if (isFollowing()) list.top = list.lastTop();
      list.top = clamp(list.top, list.first, list.lastTop());
      if (!list.hasRowsInView()) await list.fetchAround(list.top, count);
    } catch (error) {
      if (error.position == null) throw error;
      Object.assign(list, { first: 0, stop: 0, held: { start: 0, rows: [], of: null } });
      filterBar.showMistake(error);
    }
    list.syncScrollbar();
    list.render();
  }),

  hasRowsInView() {
    const last = Math.min(Math.ceil(list.top + list.rowsInView()), list.stop) - 1;
    return list.stop === list.first || Boolean(list.rowAt(Math.floor(list.top)) && list.rowAt(last));
  },

  // With another list or filter, it stays at the cursor.
  reload: coalesced(async () => {
    list.top = 0;
    if (view.key === null) list.select(null);
    await list.load();
    if (!list.held.of || isFollowing()) return;
    if (view.key !== null) await list.restore();
    else if (view.cursor !== null) await list.scrollToPlace(view.cursor);
  }),

  // Select the row that the URL names.
  restore: coalesced(async () => {
    const key = view.key;
    if (key === null) return list.select(null);
    const position = await backend.position(...list.query(), "key", key);
    await list.bringIntoView(position);
    if (key === view.key) list.select(list.rowAt(position)?.key === key ? list.rowAt(position) : null);
  }),

  async bringIntoView(position) {
    if (!list.rowAt(position)) await list.fetchAround(position - list.rowsInView() / 2, list.rowsInView());
    list.scrollTo(position);
    await list.load();
  },

  // The least move for a row just outside, and else to the middle.
  scrollTo(position) {
    const count = list.rowsInView();
    const isNear = position > list.top - 2 && position < list.top + count + 2;
    list.top = clamp(isNear ? clamp(list.top, position + 1 - count, position) : position - Math.floor(count / 2), list.first, list.lastTop());
    list.syncScrollbar();
  },

  choose: busily(async (position) => {
    pause();
    position = clamp(position, list.first, list.stop - 1);
    await list.bringIntoView(position);
    const row = list.rowAt(position);
    if (!row) return;
    const hadPanes = Boolean(list.selected);
    list.select(row);
    // The panes take some of the list's place. A row that they push to the edge goes to the middle.
    if (!hadPanes && position > list.top + list.rowsInView() - 2) list.top = -Infinity;
    list.scrollTo(position);
    list.load();
    const place = isOnAxis(view.list) && !(view.list === "log" && placeField() === "line") ? row[placeField()] : null;
    changeView({ key: row.key, ...(place !== null && { cursor: place }) });
    if (place !== null) timeline.reveal(place);
  }),

  select(row) {
    list.selected = row;
    panes.show(row);
    list.render();
  },

  goTo: busily(async (field, value) => {
    pause();
    await list.choose(await backend.position(...list.query(), field, value));
  }),

  async goToPlace(place) {
    pause();
    changeView({ cursor: Number(place.toFixed(6)) });
    await list.scrollToPlace(place);
  },

  scrollToPlace: busily(async (place) => {
    if (isOnAxis(view.list) && list.held.of) await list.bringIntoView(await backend.position(...list.query(), placeField(), place));
  }),

  // The scrollbar of a long list is not to scale. A small move still counts in pixels, so that no row is skipped.
  onScroll() {
    const scroller = byId("scroller");
    const moved = scroller.scrollTop - list.scrollTop;
    if (!moved) return;
    list.scrollTop = scroller.scrollTop;
    const share = scroller.scrollTop / (scroller.scrollHeight - scroller.clientHeight);
    const isSmall = Math.abs(moved) < 3 * scroller.clientHeight && share > 0 && share < 1;
    list.top = clamp(isSmall ? list.top + moved / list.rowHeight() : list.first + share * (list.lastTop() - list.first), list.first, list.lastTop());
    list.scrolledAt = performance.now();
    pause();
    list.render();
    if (!list.hasRowsInView()) list.load();
  },

  syncScrollbar(event) {
    const scroller = byId("scroller");
    const range = list.lastTop() - list.first;
    byId("spacer").style.height = `${Math.min(range * list.rowHeight(), TALLEST_SCROLL)}px`;
    byId("window").style.height = `${scroller.clientHeight}px`;
    if (!event && performance.now() - list.scrolledAt < 300) return; // it would stop a scroll that is under way
    const most = scroller.scrollHeight - scroller.clientHeight;
    // Near the ends, there must be room left to scroll by pixels.
    const [above, below] = [list.top - list.first, list.lastTop() - list.top].map((rows) => Math.min(rows * list.rowHeight(), 5000));
    scroller.scrollTop = clamp(range ? ((list.top - list.first) / range) * most : 0, above, most - below);
    list.scrollTop = scroller.scrollTop;
  },

  async onKey(event) {
    const page = Math.floor(list.rowsInView());
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity }[event.key];
    if (event.key === "Enter" && list.selected) byId("tree").querySelector('[tabindex="0"]')?.focus();
    if (!step) return;
    event.preventDefault();
    const place = list.held.rows.findIndex((row) => row.key === list.selected?.key);
    list.choose(place < 0 && Number.isFinite(step) ? Math.ceil(list.top) : list.held.start + place + step);
  },

  render() {
    const columns = view.list === "messages" ? view.columns : [];
    const first = Math.floor(list.top);
    const count = clamp(list.stop - first, 0, Math.ceil(list.rowsInView()) + 1);
    byId("scroller").dataset.list = view.list;
    byId("scroller").style.setProperty("--more-columns", columns.length ? `repeat(${columns.length}, minmax(70px, 120px))` : " ");
    const headings = { messages: ["time", "line", "board", "message", "timing"], frames: ["time", "line", "board", "id and data", "completes"], log: ["time", "line", "text"] }[view.list];
    const remover = (name) => element("button", { title: "Remove this column", onclick: () => changeView({ columns: columns.filter((each) => each !== name) }, "columns") }, `${name} ×`);
    if (byId("headings").dataset.of !== (byId("headings").dataset.of = [view.list, ...columns].join())) {
      byId("headings").replaceChildren(...[...headings, ...columns.map(remover)].map((each) => element("span", { role: "columnheader" }, each)));
    }
    byId("rows").style.transform = `translateY(${(first - list.top) * list.rowHeight()}px)`;
    byId("rows").replaceChildren(...Array.from({ length: count }, (_, at) => list.rowNode(first + at, columns)));
    byId("scroller").setAttribute("aria-activedescendant", byId("selected-row") ? "selected-row" : "");
    const [total, noun] = [list.stop - list.first, { messages: "row", frames: "frame", log: "line" }[view.list]];
    byId("count").textContent = `${numberText(total)} ${noun}${total === 1 ? "" : "s"}`;
    byId("empty").textContent = total || !list.held.of ? "" : list.whyEmpty();
  },

  whyEmpty() {
    if (currentFilter()) return scene.held ? "No row in this page passes the filter. It holds only a part of the capture." : "No row passes the filter.";
    return scene.hasCapture ? "Nothing has come yet." : "klippy writes messages into its log only at a shutdown. This log has none.";
  },

  rowNode(position, columns) {
    const [row, before] = [list.rowAt(position), list.rowAt(position - 1)];
    if (!row) return element("div", { class: "row", role: "row" });
    const cell = (kind, ...content) => element("span", { class: kind, role: "gridcell" }, ...content);
    const marks = view.list === "log" ? [] : marksOf(row);
    if (view.list === "frames" && row.time < before?.time) marks.push("out of order");
    const badges = marks.map((each) => element("em", { class: "badge" }, each));
    const board = cell("board", element("i", { style: `background: ${inkOf(colourOf(row) ?? "transparent")}` }), boardText(row));
    const time = row.time === null ? "" : (isOnAxis(view.list) && dateAt(row.time)?.slice(11)) || row.time.toFixed(6);
    const cells = {
      messages: () => [board, cell("what", badges, list.messageWords(row, marks)), cell("timing", timingText(row))],
      frames: () => [board, cell("what", `${row.id}  ${row.remote ? "remote request" : row.data.replace(/..(?!$)/g, "$& ")}`), cell("completes", badges, summed(row.completes))],
      log: () => [cell("what", row.text)],
    }[view.list]();
    const more = columns.map((name) => cell("more", [readerOf(name, LIST_FIELDS.messages)(row) ?? ""].flat().map((each) => (typeof each === "object" ? JSON.stringify(each) : each)).join(", ")));
    const isSelected = row.key === list.selected?.key;
    const isAfterGap = scene.held && !currentFilter() && view.list !== "log" && row.key > before?.key + 1;
    const isAtCursor = !list.selected && view.cursor !== null && row[placeField()] >= view.cursor && before?.[placeField()] < view.cursor;
    const classes = ["row", row.kind === "ack" && "calm", marks.length && "marked", isAfterGap && "after-gap", isAtCursor && "at-cursor"].filter(Boolean).join(" ");
    return element("div", { class: classes, role: "row", "data-position": position, "aria-selected": String(isSelected), id: isSelected ? "selected-row" : null }, cell("time", time), cell("line", row.line), cells, more);
  },

  messageWords(row, marks) {
    const name = row.name ?? (marks.includes(row.kind) ? "" : row.kind === "invalid" ? "" : row.kind);
    const comment = commentText(row);
    return element("span", { title: comment || null }, element("b", { title: row.inferred ? "This name is inferred" : null }, name, row.inferred && "?"), ...(row.comment ? [` `, element("small", {}, comment), ` ${paramsText(row.params)}`] : [` ${paramsText(row.params)} `, element("small", {}, comment)]));
  },
};

// Such as "4 × queue_step, get_clock".
function summed(names) {
  return [...new Set(names)].map((name) => [names.filter((each) => each === name).length, name]).map(([count, name]) => (count > 1 ? `${count} × ${name}` : name)).join(", ");
}
