// The close-up: frames, blocks, acks and resends. It appears once the span is short enough to tell them apart.
const TRACK_HEIGHT = 30;
const MOST_WIRE_ITEMS = 2500;
const GLYPHS = { ".": "•", v: "▼", "^": "▲", "*": "★", X: "✕", d: "◆", o: "●", "|": "|" }; // by matplotlib's names
const [BLOCK, FRAME] = [0, 1]; // as SYMBOLS in panels/wire.py begins

const wire = {
  start() {
    if (!DATA.wire) return;
    Object.assign(this, DATA.wire, { end: runningTotal(DATA.wire.end, 1e6), line: runningTotal(DATA.wire.line) });
    this.usedTracks = [...new Set(this.track)].sort((first, second) => first - second);
    this.legend = element("span", { className: "quiet" });
    this.reading = element("span", { id: "wire-reading", className: "reading" });
    this.canvas = element("div", { id: "wire" });
    const head = element("div", { className: "lane-head" }, element("strong", {}, "Frames and blocks"), this.legend, this.reading);
    byId("lanes").before(element("div", { className: "lane" }, head, this.canvas));
    const options = { axes: [{ show: false }, { show: false }], series: [{}, {}], hooks: { draw: [(chart) => this.paint(chart)] } };
    options.padding = [0, 0, 0, AXIS_WIDTH];
    this.chart = new uPlot(chartOptions(TRACK_HEIGHT * this.usedTracks.length, options), null, this.canvas);
    view.listeners.span.push(() => this.draw());
    view.listeners.cursor.push(() => this.read());
  },

  draw() {
    [this.first, this.stop] = [firstAfter(this.end, view.start), firstAfter(this.end, view.end)];
    this.canvas.hidden = this.stop - this.first > MOST_WIRE_ITEMS || this.stop === this.first || !hasDetail(view.start, view.end);
    if (this.canvas.hidden) {
      const isEmpty = this.stop === this.first;
      this.legend.textContent = isEmpty ? "This page holds none in this span." : "Zoom in to see them.";
      return;
    }
    const used = [...new Set(this.symbol.slice(this.first, this.stop))].sort((first, second) => first - second);
    const glyph = (number) => GLYPHS[this.symbols[number].shape] ?? (number === BLOCK ? "▬" : "|");
    this.legend.textContent = used.map((number) => `${glyph(number)} ${this.symbols[number].name}`).join("\u2003");
    drawChart(this.chart, [[view.start, view.end], [null, null]]);
  },

  paint({ ctx }) {
    ctx.save();
    ctx.scale(uPlot.pxRatio, uPlot.pxRatio);
    ctx.translate(AXIS_WIDTH, 0);
    Object.assign(ctx, { textAlign: "center", textBaseline: "middle" });
    const numbered = this.tracks.map(() => []); // where each track has a number
    // Blocks lie under their frames, and those under the other symbols.
    for (const layer of [BLOCK, FRAME, FRAME + 1]) {
      for (let at = this.first; at < this.stop; at++) {
        if (Math.min(this.symbol[at], FRAME + 1) === layer) this.paintItem(ctx, at, numbered);
      }
    }
    Object.assign(ctx, { textAlign: "left", font: FONT });
    this.usedTracks.forEach((track, row) => {
      ctx.fillStyle = themeColour("rule");
      ctx.fillRect(-AXIS_WIDTH, (row + 1) * TRACK_HEIGHT - 1, view.width + AXIS_WIDTH, 1);
      ctx.fillStyle = themeColour("quiet");
      ctx.fillText(this.tracks[track].label, -AXIS_WIDTH, row * TRACK_HEIGHT + 7);
    });
    ctx.restore();
  },

  paintItem(ctx, at, numbered) {
    const [track, symbol] = [this.tracks[this.track[at]], this.symbols[this.symbol[at]]];
    const [x, y] = [view.pixelOf(this.end[at]), this.usedTracks.indexOf(this.track[at]) * TRACK_HEIGHT + 20];
    if (this.symbol[at] === BLOCK) {
      const left = Math.max(Math.min(view.pixelOf(this.end[at] - this.length[at] / 1e6), x - 4), 0);
      ctx.fillStyle = DARK.matches ? `${onPaper(track.colour)}70` : track.tint;
      ctx.fillRect(left, y - 6, x - left, 12);
    } else if (this.symbol[at] === FRAME) {
      ctx.fillStyle = onPaper(track.colour);
      ctx.fillRect(x - 0.75, y - 6, 1.5, 12);
    } else {
      Object.assign(ctx, { fillStyle: onPaper(symbol.colour), font: "13px system-ui, sans-serif" });
      ctx.fillText(GLYPHS[symbol.shape], x, y - symbol.lift * TRACK_HEIGHT);
    }
    const isUnderTheLabel = x < 5.5 * track.label.length - AXIS_WIDTH + 12;
    if (this.seq[at] >= 0 && this.stop - this.first < 300 && !isUnderTheLabel && numbered[this.track[at]].every((other) => Math.abs(x - other) > 14)) {
      numbered[this.track[at]].push(x);
      Object.assign(ctx, { fillStyle: themeColour("quiet"), font: "9px system-ui, sans-serif" });
      ctx.fillText(this.seq[at], x + 6, y - 11);
    }
  },

  read() {
    let nearest = -1;
    const distance = (at) => Math.abs(view.pixelOf(this.end[at]) - view.pixelOf(view.cursor));
    for (let at = this.first; at < this.stop && !this.canvas.hidden; at++) {
      if (this.symbol[at] === FRAME && distance(at) < (nearest < 0 ? 10 : distance(nearest))) nearest = at;
    }
    this.reading.textContent = nearest < 0 ? "" : `frame ${this.tracks[this.track[nearest]].label}, line ${this.line[nearest]}`;
  },
};

// Whether the page holds the frames of most of this span.
function hasDetail(start, end) {
  const overlaps = (DATA.detailSpans ?? [[start, end]]).map(([first, last]) => Math.max(Math.min(last, end) - Math.max(first, start), 0));
  return overlaps.reduce((sum, each) => sum + each, 0) > (end - start) / 4;
}
