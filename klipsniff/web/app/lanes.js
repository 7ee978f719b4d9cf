// The lanes of the timeline: which are shown, their headings, and their data.

const WIRE_LANE = "Frames and blocks";
const FIELD_LANE = /^field (\S+) ?(.*)$/s; // its name, and the filter that chooses its rows
const LANE_HEIGHTS = [58, 130, 280];

const lanes = {
  shown: new Map(), // by id

  usual: () => scene.lanes.filter((each) => each.group === "first").map((each) => each.title),
  ids: () => view.lanes ?? [...(scene.hasCapture && !scene.isOfLog ? [WIRE_LANE] : []), ...lanes.usual()],

  headingOf(id) {
    const [, name, filter] = FIELD_LANE.exec(id) ?? [];
    if (name) return { title: filter ? `${name}, where ${filter}` : name, name, filter, unit: "", alwaysShown: [], curves: [] };
    return id === WIRE_LANE ? { title: id, unit: "", curves: [] } : scene.lanes.find((each) => each.title === id);
  },

  toggle(id, isWanted) {
    const others = lanes.ids().filter((each) => each !== id);
    changeView({ lanes: isWanted ? [id, ...others] : others }, "lanes");
    if (isWanted) byId("plots").scrollTop = 0;
  },

  arrange() {
    const ids = lanes.ids().filter(lanes.headingOf);
    for (const [id, lane] of lanes.shown) if (!ids.includes(id)) lanes.shown.delete(id) && lane.node.remove();
    ids.forEach((id, at) => {
      if (!lanes.shown.has(id)) lanes.shown.set(id, new Lane(id));
      const lane = lanes.shown.get(id);
      if (byId("lanes").children[at] !== lane.node) byId("lanes").insertBefore(lane.node, byId("lanes").children[at] ?? null);
      lane.describe(lane.heading?.name ? lane.heading : lanes.headingOf(id));
    });
    byId("no-lanes").hidden = ids.length > 0;
    lanes.draw();
    lanes.load();
  },

  load: coalesced(async () => {
    const [start, end] = shownSpan();
    const width = clamp(Math.round(byId("lanes").clientWidth - GUTTER), 100, 4000);
    const all = [...lanes.shown.values()];
    const named = all.filter((each) => !each.heading.name && each.id !== WIRE_LANE);
    const found = named.length ? await backend.series(named.map((each) => each.id), start, end, width) : {};
    named.forEach((lane) => lane.take(found[lane.id] ?? []));
    await lanes.shown.get(WIRE_LANE)?.loadWire(start, end);
    for (const lane of all.filter((each) => each.heading.name)) {
      const { unit, curves } = await backend.field(lane.heading.name, lane.heading.filter, start, end, width);
      lane.describe({ ...lane.heading, unit, curves });
      lane.take(curves);
    }
  }),

  draw() {
    lanes.shown.forEach((lane) => lane.draw());
  },

  openMenu(opener) {
    const entry = (id, label = id) => ({ label, isChecked: lanes.ids().includes(id), act: (isWanted) => lanes.toggle(id, isWanted) });
    const of = (isStats) => scene.lanes.filter((each) => (each.group === "stats") === isStats).map((each) => entry(each.title));
    const fields = lanes.ids().filter((id) => FIELD_LANE.test(id)).map((id) => entry(id, lanes.headingOf(id).title));
    const wire = scene.hasCapture && !scene.isOfLog && entry(WIRE_LANE);
    openMenu(opener, [...fields, wire, ...of(false), "To plot any other number, click it in a message.", of(true).length && "From the log's Stats lines", ...of(true)]);
  },
};

class Lane {
  curves = [];
  readings = new Map(); // by label

  constructor(id) {
    this.id = id;
    this.canvas = element("canvas", { role: "img" });
    this.title = element("span", { class: "title" });
    this.legend = element("span", { class: "legend" });
    const taller = element("button", { class: "tool taller", title: "Make it taller", onclick: () => this.grow() }, "↕");
    const close = element("button", { class: "tool close", title: "Remove this lane", onclick: () => this.close() }, "×");
    this.node = element("section", { class: "lane" }, element("header", {}, this.title, this.legend, taller, close), this.canvas);
  }

  describe(heading) {
    this.heading = heading;
    this.node.dataset.title = heading.title;
    this.canvas.setAttribute("aria-label", heading.title);
    this.title.replaceChildren(heading.title, element("span", { class: "unit" }, heading.unit && ` (${heading.unit})`));
    this.list(heading.curves);
  }

  // A curve stays in the legend once it has been seen, so that nothing jumps about in a zoom.
  list(curves) {
    for (const { label, colour } of curves.filter((each) => !this.readings.has(each.label))) {
      const reading = element("b");
      const swatch = element("i", { style: `background: ${inkOf(colour)}` });
      const toggle = () => changeView({ hidden: this.isHidden(label) ? view.hidden.filter((each) => each !== this.nameOf(label)) : [...view.hidden, this.nameOf(label)] });
      this.legend.append(element("button", { title: "Show or hide it", onclick: toggle }, swatch, label, reading));
      this.readings.set(label, reading);
    }
  }

  nameOf = (label) => `${this.id}: ${label}`;
  isHidden = (label) => view.hidden.includes(this.nameOf(label));

  take(curves) {
    this.curves = curves;
    this.list(curves);
    this.draw();
  }

  async loadWire(start, end) {
    this.wire = await wireIn(start, end);
    this.draw();
  }

  draw() {
    const isWire = this.id === WIRE_LANE;
    this.node.hidden = isWire && !this.wire;
    this.canvas.style.height = `${clamp(view.heights[this.id] ?? (isWire ? wireHeight(this.wire) : LANE_HEIGHTS[0]), 30, 1000)}px`;
    if (!this.canvas.clientWidth) return;
    if (isWire) drawWire(this.canvas, this.wire);
    else drawLane(this.canvas, this.heading, this.curves.filter((each) => !this.isHidden(each.label)));
    this.read(timeline.pointed ?? view.cursor);
  }

  read(time) {
    const [start, end] = shownSpan();
    const reach = (end - start) / 150;
    for (const [label, reading] of this.readings) {
      const curve = this.curves.find((each) => each.label === label);
      const value = curve && time !== null ? valueAt(curve, time, reach) : null;
      // The messages of one block share a time.
      const alike = value !== null && curve.style === "scatter" ? curve.values.filter((_, at) => Math.abs(curve.times[at] - time) < 1e-6) : [];
      const words = value !== null && (new Set(alike).size > 1 ? [Math.min(...alike), Math.max(...alike)] : [value]).map(numberText).join(" to ");
      reading.textContent = time === null ? "" : value !== null ? words : this.heading.unit === "count" ? "0" : "–";
      const isEarlier = value !== null && isDotted(curve) && !curve.times.some((each) => Math.abs(each - time) <= reach);
      reading.className = isEarlier ? "earlier" : "";
      reading.title = isEarlier ? "The nearest value; there is none at this time" : "";
      reading.parentElement.setAttribute("aria-pressed", !this.isHidden(label));
    }
  }

  grow() {
    const taller = LANE_HEIGHTS.find((each) => each > this.canvas.clientHeight + 10);
    const { [this.id]: _, ...others } = view.heights;
    changeView({ heights: taller ? { ...others, [this.id]: taller } : others });
  }

  close() {
    const others = [...byId("lanes").querySelectorAll(".lane:not([hidden]) .close")];
    const place = others.indexOf(this.node.querySelector(".close"));
    (others[place + 1] ?? others[place - 1] ?? byId("choose-lanes")).focus();
    lanes.toggle(this.id, false);
  }
}
