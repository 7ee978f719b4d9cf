// The visible span and the cursor, and their place in the URL. A place is a time in seconds, or a line.
const DATA = JSON.parse(document.getElementById("data").textContent);
const AXIS_WIDTH = parseFloat(getComputedStyle(document.documentElement).getPropertyValue("--axis-width"));
const BY_LINE = DATA.axis.unit === "lines";
const SHORTEST_SPAN = BY_LINE ? 5 : 0.0001;
const DARK = matchMedia("(prefers-color-scheme: dark)");

const byId = (id) => document.getElementById(id);

// Text goes in as text, never as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function themeColour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

// The palette was chosen for white paper, so its dark colours are lightened on a dark page.
function onPaper(colour) {
  const parts = colour.slice(1).match(/../g).map((hex) => parseInt(hex, 16));
  const white = DARK.matches ? Math.max(0, 1 - (0.3 * parts[0] + 0.59 * parts[1] + 0.11 * parts[2]) / 150) : 0;
  return `#${parts.map((part) => Math.round(part + (255 - part) * white).toString(16).padStart(2, "0")).join("")}`;
}

// Undoes `differences` in lanes.py.
function runningTotal(differences, scale = 1) {
  let total = 0;
  return Float64Array.from(differences, (each) => (total += each) / scale);
}

// The index of the first value that is greater than `place`.
function firstAfter(sorted, place) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] > place) high = middle;
    else low = middle + 1;
  }
  return low;
}

// What to add to a place to get its date, in seconds. Each run of a log has its own.
function dateOffset(place) {
  const [start, date] = DATA.axis.dates.findLast(([start]) => start <= place) ?? DATA.axis.dates[0];
  return date - start;
}

function placeText(place, decimals) {
  if (BY_LINE) return `${Math.round(place)}`;
  if (!DATA.axis.dates.length) return place.toFixed(decimals);
  const date = new Date((place + dateOffset(place)) * 1000).toISOString();
  return date.replace("T", " ").slice(0, decimals ? 20 + Math.min(decimals, 3) : 19);
}

const view = {
  start: DATA.axis.whole[0],
  end: DATA.axis.whole[1],
  cursor: DATA.firstMoment,
  listeners: { span: [], cursor: [] },

  get length() {
    return this.end - this.start;
  },

  get isCursorVisible() {
    return this.cursor >= this.start && this.cursor <= this.end;
  },

  get width() {
    return byId("stack").clientWidth - AXIS_WIDTH;
  },

  pixelOf(place) {
    return ((place - this.start) / this.length) * this.width;
  },

  placeAt(clientX) {
    const pixel = clientX - byId("stack").getBoundingClientRect().left - AXIS_WIDTH;
    return this.start + (Math.max(0, Math.min(pixel, this.width)) / this.width) * this.length;
  },

  show(start, end) {
    const [first, last] = DATA.axis.whole;
    const length = Math.min(Math.max(end - start, SHORTEST_SPAN), last - first);
    this.start = Math.max(first, Math.min((start + end - length) / 2, last - length));
    this.end = this.start + length;
    this.redraw();
  },

  showAll() {
    this.show(...DATA.axis.whole);
  },

  zoom(factor, around) {
    around ??= this.isCursorVisible ? this.cursor : this.start + this.length / 2;
    factor = Math.max(factor, SHORTEST_SPAN / this.length);
    this.show(around - (around - this.start) * factor, around + (this.end - around) * factor);
  },

  pan(share) {
    this.show(this.start + share * this.length, this.end + share * this.length);
  },

  // `origin` tells a listener that it was the one that moved it.
  moveCursor(place, origin) {
    this.cursor = place;
    for (const listener of this.listeners.cursor) listener(origin);
  },

  redraw() {
    for (const listener of [...this.listeners.span, ...this.listeners.cursor]) listener();
  },
};

const address = {
  timer: 0,

  // Returns whether it names a span.
  read() {
    const fields = new URLSearchParams(location.hash.slice(1));
    const [start, end] = (fields.get("span") ?? "").split(",").map(parseFloat);
    const cursor = parseFloat(fields.get("cursor"));
    if (fields.has("lanes")) lanes.showAdded(fields.get("lanes").split("|"));
    if (!(Number.isFinite(end - start) && start < end)) return false;
    if (Number.isFinite(cursor)) view.cursor = cursor;
    view.show(start, end);
    return true;
  },

  write() {
    const isWhole = view.length >= DATA.axis.whole[1] - DATA.axis.whole[0] - SHORTEST_SPAN / 10;
    const fields = isWhole ? [] : [`span=${view.start.toFixed(6)},${view.end.toFixed(6)}`];
    if (!isWhole) fields.push(`cursor=${view.cursor.toFixed(6)}`);
    if (lanes.added().length) fields.push(`lanes=${encodeURIComponent(lanes.added().join("|"))}`);
    history.replaceState(null, "", fields.length ? `#${fields.join("&")}` : location.href.split("#")[0]);
  },

  // Browsers refuse a change of the URL with every turn of the wheel.
  writeSoon() {
    if (this.timer) return void (this.isStale = true);
    this.write();
    this.timer = setTimeout(() => {
      const wasStale = this.isStale;
      [this.timer, this.isStale] = [0, false];
      if (wasStale) this.writeSoon();
    }, 300);
  },
};
