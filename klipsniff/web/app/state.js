// What the reader has chosen. All of it stands in the URL, so a copy shows the same, and Back undoes a step.

let scene = null; // the back end's latest state

const USUAL_VIEW = {
  span: null, // all of the axis
  cursor: null,
  list: "messages",
  filters: { messages: "", frames: "", log: "" },
  key: null, // of the selected row
  lanes: null, // the usual ones
  heights: {},
  hidden: [], // curves, each as its lane and its label
  columns: [],
};
const view = { ...USUAL_VIEW, isFollowing: true };
const FOLLOWED_SECONDS = 20;
const ONE_STEP_MS = 700; // changes of one kind that come faster than this are one step for Back

const viewListeners = [];
let lastStep = { kind: null, at: 0 };

const isFollowing = () => scene.isLive && scene.progress !== null && view.isFollowing;
const currentFilter = () => view.filters[view.list];
const withFilter = (list, text) => ({ ...view.filters, [list]: text });
const placeField = () => (scene.axis.unit === "lines" ? "line" : "time");

// A capture's rows are not on the axis where the verdict rests on the log beside it.
const isOnAxis = (list) => list === "log" || !(scene.isOfLog && scene.hasCapture);

function shownSpan() {
  const { start, end } = scene.axis;
  if (!isFollowing()) return view.span ?? [start, end];
  const length = view.span ? view.span[1] - view.span[0] : FOLLOWED_SECONDS;
  return end - start > length ? [end - length, end] : [start, start + length];
}

function onViewChange(names, listener) {
  viewListeners.push([names, listener]);
}

// `step` names the kind of change, if Back should undo it.
function changeView(changes, step = null) {
  const changed = Object.keys(changes).filter((name) => JSON.stringify(view[name]) !== JSON.stringify(changes[name]));
  if (!changed.length) return;
  const isNewStep = step && (step !== lastStep.kind || performance.now() - lastStep.at > ONE_STEP_MS || !["wheel", "pan", "pinch"].includes(step));
  if (isNewStep) writeUrl();
  Object.assign(view, changes);
  if (isNewStep) history.pushState(null, "", fragmentOf(view));
  else writeUrlSoon();
  if (step) lastStep = { kind: step, at: performance.now() };
  for (const [names, listener] of viewListeners) if (names.some((name) => changed.includes(name))) listener();
}

// A reader who moves about on a live bus wants it to stand still.
function pause() {
  if (isFollowing()) changeView({ span: shownSpan(), isFollowing: false });
}

// Browsers refuse to change the URL many times a second.
let urlTimer = null;
function writeUrlSoon() {
  urlTimer ??= setTimeout(writeUrl, 250);
}

function writeUrl() {
  clearTimeout(urlTimer);
  urlTimer = null;
  history.replaceState(history.state, "", fragmentOf(view));
}

function fragmentOf({ span, cursor, list, filters, key, ...rest }) {
  const parts = {
    span: span?.map((each) => each.toFixed(6)).join(),
    cursor: cursor?.toFixed(6),
    list: list === USUAL_VIEW.list ? null : list,
    filter: filters[list] || null,
    row: key,
  };
  for (const name of ["lanes", "heights", "hidden", "columns"]) {
    parts[name] = JSON.stringify(rest[name]) === JSON.stringify(USUAL_VIEW[name]) ? null : JSON.stringify(rest[name]);
  }
  const written = Object.entries(parts).filter(([, value]) => value != null);
  return `#${written.map(([name, value]) => `${name}=${encodeURIComponent(value).replaceAll("%2C", ",")}`).join("&")}`;
}

// Whatever is malformed counts as missing.
function viewIn(fragment) {
  const parts = new URLSearchParams(fragment.replace(/^#/, ""));
  const number = (text) => (text && Number.isFinite(Number(text)) ? Number(text) : null);
  const json = (name, isRight) => {
    try {
      const value = JSON.parse(parts.get(name));
      return value && isRight(value) ? value : USUAL_VIEW[name];
    } catch {
      return USUAL_VIEW[name];
    }
  };
  const areTexts = (value) => Array.isArray(value) && value.every((each) => typeof each === "string");
  const span = (parts.get("span") ?? "").split(",").map(number);
  const list = scene.lists.includes(parts.get("list")) ? parts.get("list") : USUAL_VIEW.list;
  return {
    span: span.length === 2 && !span.includes(null) && span[0] < span[1] ? span : null,
    cursor: number(parts.get("cursor")),
    list,
    filters: withFilter(list, parts.get("filter") ?? ""),
    key: number(parts.get("row")),
    lanes: json("lanes", areTexts),
    heights: json("heights", (value) => Object.values(value).every(Number.isFinite)),
    hidden: json("hidden", areTexts),
    columns: json("columns", areTexts),
    line: number(parts.get("line")),
  };
}
