// The lanes and the time axis, drawn by uPlot.
const LANE_HEIGHT = 78;
const COLUMN_PIXELS = 2;
const REACH_COLUMNS = 5; // within which the cursor reads an event
const FONT = "11px system-ui, sans-serif";

function numberText(value) {
  const size = Math.abs(value);
  return value.toLocaleString("en", { maximumFractionDigits: size >= 1000 ? 0 : size >= 10 ? 1 : size >= 0.001 ? 3 : 6 });
}

function tickText(value, step) {
  const [unit, letter] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([unit]) => Math.abs(value) >= 10 * unit || step >= unit) ?? [1, ""];
  return value ? `${+(value / unit).toPrecision(6)}${letter}` : "0";
}

// The options that put a chart on the shared time axis. The cursor and the legend are the page's own.
function chartOptions(height, more) {
  return {
    width: view.width + AXIS_WIDTH,
    height,
    padding: [6, 0, 6, 0],
    cursor: { show: false },
    select: { show: false },
    legend: { show: false },
    ...more,
    scales: { x: { time: false, range: () => [view.start, view.end] }, ...more.scales },
  };
}

function drawChart(chart, data) {
  chart.batch(() => {
    if (chart.width !== view.width + AXIS_WIDTH) chart.setSize({ width: view.width + AXIS_WIDTH, height: chart.height });
    chart.setData(data);
  });
}

class Lane {
  constructor(description, edges) {
    Object.assign(this, description, { edges, isDefault: description.shown });
    this.body = element("div", { className: "lane", hidden: true });
    this.body.dataset.title = this.title;
  }

  // Only once it is shown: a log has many fields that nobody asks for.
  build() {
    for (const curve of this.curves) {
      curve.values = unpackRuns(curve.values);
      curve.lows &&= unpackRuns(curve.lows);
      curve.isEvent = curve.style === "dots" || curve.style === "stems";
      curve.swatch = element("span", { className: "swatch" });
      curve.reading = element("span", { className: "reading" });
    }
    const close = element("button", { className: "close", ariaLabel: `Remove ${this.title}` }, "×");
    close.onclick = () => lanes.setShown(this, false);
    const title = element("strong", {}, this.unit ? `${this.title} (${this.unit})` : this.title);
    const limit = element("span", { className: "quiet" }, this.limit ? `- - ${this.limit.label}` : "");
    this.body.append(element("div", { className: "lane-head" }, title, ...this.curves.map((curve) => this.toggle(curve)), limit, close));
    this.chart = new uPlot(this.options(), null, this.body);
  }

  toggle(curve) {
    const button = element("button", { ariaPressed: "true" }, curve.swatch, curve.label, curve.reading);
    button.onclick = () => {
      curve.hidden = !curve.hidden;
      button.ariaPressed = `${!curve.hidden}`;
      this.draw();
      this.read();
    };
    return button;
  }

  // Each curve is two of uPlot's series, its top and its bottom, and the band between them.
  options() {
    const series = this.curves.flatMap((curve) => {
      const stroke = () => onPaper(curve.colour);
      const none = { paths: () => null, points: { show: false } };
      const line = { stroke, width: 1, points: { show: false }, paths: uPlot.paths.stepped({ align: 1 }) };
      const dots = { stroke, points: { show: true, size: this.unit === "%" ? 2.5 : 4.5, fill: stroke, width: 0 } };
      const bars = uPlot.paths.bars({ size: [0.5, 1, 1] });
      return {
        dots: [{ ...none, ...dots }, none],
        stems: [{ ...dots, fill: stroke, paths: bars }, none],
        line: [line, curve.lows ? line : none],
        area: [{ ...line, width: 0 }, { ...line, width: 0 }],
      }[curve.style];
    });
    const bands = this.curves.flatMap((curve, at) => {
      const fill = () => onPaper(curve.colour) + (curve.lows ? "70" : "");
      return curve.lows || curve.style === "area" ? [{ series: [2 * at + 1, 2 * at + 2], fill }] : [];
    });
    const values = (_, ticks, __, ___, step) => ticks.map((tick) => (tick === null ? "" : tickText(tick, this.logarithmic ? 0 : step)));
    const grid = { stroke: () => themeColour("rule"), width: 1 };
    const yAxis = { size: AXIS_WIDTH, space: 20, gap: 3, font: FONT, stroke: () => themeColour("quiet"), ticks: { show: false }, grid, values };
    if (this.logarithmic) Object.assign(yAxis, { splits: (_, __, low, high) => powersOfTen(low, high), filter: (_, ticks) => ticks });
    return chartOptions(LANE_HEIGHT, {
      scales: { y: { distr: this.logarithmic ? 3 : 1, range: () => this.range() } },
      axes: [{ show: false }, yAxis],
      series: [{}, ...series],
      bands,
      hooks: { draw: [(chart) => this.drawLimit(chart)] },
    });
  }

  range() {
    const values = [...this.alwaysShown, ...(this.drawn ?? []).flat().filter((value) => value !== null)];
    if (!values.length) return [0, 1];
    const low = values.reduce((least, value) => Math.min(least, value));
    const high = Math.min(values.reduce((most, value) => Math.max(most, value)), this.highestShown ?? Infinity);
    if (this.logarithmic) return [low * 0.8, high * 1.4];
    const margin = (high - low) / 12 || Math.abs(high) / 20 || 0.5;
    return [low === 0 && !this.limit ? 0 : low - margin, high + margin];
  }

  drawLimit(chart) {
    if (!this.limit) return;
    const y = Math.round(chart.valToPos(this.limit.value, "y", true));
    for (let x = chart.bbox.left; x < chart.bbox.left + chart.bbox.width; x += 8 * uPlot.pxRatio) {
      chart.ctx.fillStyle = themeColour("fault");
      chart.ctx.fillRect(x, y, 4 * uPlot.pxRatio, uPlot.pxRatio);
    }
  }

  draw() {
    this.body.hidden = !this.shown;
    if (!this.shown) return;
    if (!this.chart) this.build();
    const count = Math.max(Math.floor(view.width / COLUMN_PIXELS), 1);
    const nothing = new Array(count).fill(null);
    const least = this.logarithmic ? Math.min(...this.alwaysShown) : -Infinity;
    let stacked = new Array(count).fill(0);
    this.drawn = this.curves.flatMap((curve) => {
      curve.swatch.style.background = onPaper(curve.colour);
      curve.columns = curve.hidden ? nothing : resample(this.edges, curve.values, curve.merge, curve.isEvent, count);
      curve.lowColumns = curve.hidden || !curve.lows ? nothing : resample(this.edges, curve.lows, "min", false, count);
      if (curve.style !== "area") return [curve.columns.map((value) => (value === null ? null : Math.max(value, least))), curve.lowColumns];
      const below = stacked;
      stacked = below.map((value, at) => value + curve.columns[at]);
      return [stacked, below];
    });
    drawChart(this.chart, [nothing.map((_, at) => view.start + ((at + 0.5) * view.length) / count), ...this.drawn]);
  }

  read() {
    for (const curve of this.shown && this.chart ? this.curves : []) {
      let at = view.isCursorVisible ? Math.floor((view.pixelOf(view.cursor) / view.width) * curve.columns.length) : -REACH_COLUMNS - 1;
      if (curve.isEvent) at = this.eventNear(curve, at);
      const [high, low] = [curve.columns[at] ?? null, curve.lowColumns[at] ?? null];
      const texts = new Set([low, high].filter((value) => value !== null).map(numberText));
      curve.reading.textContent = [...texts].join(" to ");
    }
  }

  // The worst one within reach, so that a spike is easy to hit.
  eventNear(curve, middle) {
    let best = -1;
    for (let at = middle - REACH_COLUMNS; at <= middle + REACH_COLUMNS; at++) {
      const value = curve.columns[at] ?? null;
      if (value !== null && (best < 0 || (curve.merge === "min" ? value < curve.columns[best] : value > curve.columns[best]))) best = at;
    }
    return best;
  }
}

function powersOfTen(low, high) {
  const powers = [];
  const stride = high / low > 3e4 ? 2 : 1;
  for (let power = Math.ceil(Math.log10(low)); 10 ** power <= high; power += stride) powers.push(10 ** power);
  return powers;
}

const lanes = {
  all: DATA.groups.flatMap((group) => {
    const edges = runningTotal(group.edges, 1e3);
    return group.lanes.map((lane) => new Lane(lane, edges));
  }),

  start() {
    byId("lanes").append(...this.all.map((lane) => lane.body));
    byId("add-lane").onchange = ({ target }) => target.value && this.setShown(this.all[target.value], true);
    view.listeners.span.push(() => this.draw());
    view.listeners.cursor.push(() => this.all.forEach((lane) => lane.read()));
  },

  draw() {
    for (const lane of this.all) lane.draw();
    const offered = this.all.flatMap((lane, at) => (lane.shown ? [] : [element("option", { value: at }, lane.title)]));
    byId("add-lane").replaceChildren(byId("add-lane").options[0], ...offered);
    byId("add-lane").value = "";
  },

  // A lane that is added goes on top, where it is seen.
  setShown(lane, shown) {
    lane.shown = shown;
    if (shown) byId("lanes").prepend(lane.body);
    view.redraw();
  },

  added() {
    return this.all.filter((lane) => lane.shown && !lane.isDefault).map((lane) => lane.title);
  },

  showAdded(titles) {
    for (const lane of this.all.filter((lane) => !lane.shown && titles.includes(lane.title))) {
      lane.shown = true;
      byId("lanes").prepend(lane.body);
    }
  },
};

const timeAxis = {
  STEPS: [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400],

  start() {
    const axis = { side: 0, size: 26, gap: 2, font: FONT, stroke: () => themeColour("ink"), grid: { show: false } };
    axis.ticks = { size: 5, width: 1, stroke: () => themeColour("quiet") };
    axis.splits = () => this.ticks();
    axis.values = (_, ticks) => ticks.map((tick) => this.text(tick));
    const options = chartOptions(30, { axes: [axis, { show: false }], series: [{}, {}], padding: [0, 0, 0, AXIS_WIDTH] });
    const chart = new uPlot(options, null, byId("axis"));
    view.listeners.span.push(() => drawChart(chart, [[view.start, view.end], [null, null]]));
  },

  step() {
    const least = (view.length * (DATA.axis.dates.length ? 105 : 80)) / view.width;
    if (DATA.axis.dates.length && least > 1) return this.STEPS.find((step) => step >= least) ?? Math.ceil(least / 86400) * 86400;
    const power = 10 ** Math.floor(Math.log10(least));
    return Math.max([1, 2, 5, 10].find((each) => each * power >= least) * power, BY_LINE ? 1 : 0);
  },

  ticks() {
    const [step, ticks] = [this.step(), []];
    const shift = DATA.axis.dates.length ? dateOffset(view.start + view.length / 2) % Math.max(step, 1) : 0;
    const last = view.end - (view.length * 30) / view.width; // a label beyond this would be cut
    for (let count = Math.ceil((view.start + shift) / step); count * step - shift <= last; count++) ticks.push(count * step - shift);
    return ticks;
  },

  // A date is cut off and not rounded, so it gets a nudge.
  text(place) {
    const step = this.step();
    const text = placeText(place + (DATA.axis.dates.length ? 1e-4 : 0), Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)));
    if (!DATA.axis.dates.length) return BY_LINE ? `line ${text}` : `${text} s`;
    return step >= 60 ? text.slice(5, 16) : text.slice(11);
  },
};
