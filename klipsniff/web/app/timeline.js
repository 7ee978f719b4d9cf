// The time axis with its findings, and the ways to move along it.

const MARK_ROWS = 3;
const LEAST_DRAG = 6; // pixels

const timeline = {
  pointed: null, // the time under the mouse; the cursor stays where it was put

  start() {
    onViewChange(["span", "isFollowing"], () => (timeline.draw(), lanes.draw(), lanes.load()));
    onViewChange(["cursor"], timeline.drawCursor);
    onViewChange(["lanes"], lanes.arrange);
    onViewChange(["heights", "hidden"], lanes.draw);
    let width = 0;
    new ResizeObserver(() => width !== (width = byId("lanes").clientWidth) && (timeline.draw(), lanes.draw(), lanes.load())).observe(byId("lanes"));
    byId("zoom-in").onclick = () => timeline.zoom(0.5);
    byId("zoom-out").onclick = () => timeline.zoom(2);
    byId("zoom-all").onclick = timeline.showAll;
    byId("choose-lanes").onclick = (event) => lanes.openMenu(event.currentTarget);
    byId("plots").addEventListener("keydown", timeline.onKey);
    byId("plots").addEventListener("wheel", timeline.onWheel, { passive: false });
    new Gestures(byId("stack"));
  },

  show([start, end], step) {
    const { axis } = scene;
    const length = clamp(end - start, axis.unit === "lines" ? 5 : 1e-4, Math.max(axis.end - axis.start, scene.isLive ? FOLLOWED_SECONDS : 0));
    const first = Math.max(Math.min((start + end - length) / 2, axis.end - length), axis.start);
    const isWhole = length >= axis.end - axis.start && !scene.isLive;
    changeView({ span: isWhole ? null : [first, first + length].map((each) => Number(each.toFixed(6))) }, step);
  },

  showAll() {
    changeView({ span: null, isFollowing: false }, "zoom");
  },

  zoom(factor, around = null, step = "zoom") {
    const [start, end] = shownSpan();
    around ??= view.cursor !== null && view.cursor >= start && view.cursor <= end ? view.cursor : (start + end) / 2;
    timeline.show([around - (around - start) * factor, around + (end - around) * factor], step);
  },

  pan(share) {
    pause();
    const [start, end] = shownSpan();
    timeline.show([start, end].map((each) => each + (end - start) * share), "pan");
  },

  // Bring a place into view, at the same zoom.
  reveal(place) {
    const [start, end] = shownSpan();
    if (place < start || place > end) timeline.show([place - (end - start) / 2, place + (end - start) / 2]);
  },

  timeAt(clientX) {
    const [box, [start, end]] = [byId("stack").getBoundingClientRect(), shownSpan()];
    return start + clamp((clientX - box.left - GUTTER) / (box.width - GUTTER), 0, 1) * (end - start);
  },

  // As a CSS length, in a box that begins at the gutter.
  offsetOf(time) {
    const [start, end] = shownSpan();
    return `${clamp((time - start) / (end - start), -1, 2) * 100}%`;
  },

  box(start, end, attributes = {}, tag = "div") {
    const made = element(tag, attributes);
    made.style.left = timeline.offsetOf(start);
    made.style.width = `calc(${timeline.offsetOf(end)} - ${timeline.offsetOf(start)})`;
    return made;
  },

  draw() {
    const [start, end] = shownSpan();
    drawAxis(byId("axis"));
    byId("span").textContent = scene.axis.unit === "lines" ? `${numberText(Math.round(end - start))} lines` : durationText(end - start);
    const edges = scene.held ? [scene.axis.start, ...scene.held.flat(), scene.axis.end] : [];
    const lacking = edges.flatMap((edge, at) => (at % 2 || edges[at + 1] - edge < (end - start) / 150 ? [] : [timeline.box(edge, edges[at + 1], { class: "lacking" })]));
    const cause = scene.marks[0]?.severity === "info" ? [] : scene.marks[0]?.spans ?? [];
    byId("shades").replaceChildren(...lacking, ...cause.map((span) => timeline.box(...span, { class: "cause" })));
    timeline.drawMarks(start, end);
    timeline.drawCursor();
  },

  // A label stands beside its first mark, on the side that has more room. The last row takes all that remain.
  drawMarks(start, end) {
    const visible = scene.marks.map((mark) => ({ ...mark, spans: mark.spans.filter(([first, last]) => last >= start && first <= end) })).filter((mark) => mark.spans.length);
    const count = isPhone() ? MARK_ROWS - 1 : MARK_ROWS;
    const rows = [...visible.slice(0, count - 1).map((mark) => [mark]), visible.slice(count - 1)].filter((row) => row.length);
    const rowOf = (marks) => {
      const spans = marks.flatMap((mark) => mark.spans);
      const [first, last] = [Math.min(...spans.map((each) => each[0])), Math.max(...spans.map((each) => each[1]))];
      const isLeft = first - start > end - last;
      const label = timeline.box(...(isLeft ? [start, first] : [last, end]), { class: `label ${isLeft ? "before" : ""}` }, "span");
      label.append(marks[0].title + (marks.length > 1 ? `, and ${marks.length - 1} more` : ""));
      const links = marks.flatMap((mark) => mark.spans.map((span, at) => {
        const href = mark.at >= span[0] - 0.2 && mark.at <= span[1] + 0.2 ? mark.link : linkAround(span);
        return timeline.box(...span, { class: `mark ${mark.severity}`, href, title: mark.title, "aria-label": mark.title, tabindex: at ? -1 : null }, "a");
      }));
      return element("div", { class: "mark-row" }, label, links.reverse()); // so that what matters most lies on top
    };
    byId("marks").replaceChildren(...rows.map(rowOf));
  },

  drawCursor() {
    for (const [id, time] of [["cursor", view.cursor], ["pointer", timeline.pointed]]) {
      byId(id).hidden = time === null;
      if (time !== null) byId(id).style.left = timeline.offsetOf(time);
    }
    const time = timeline.pointed ?? view.cursor;
    byId("cursor-time").textContent = time === null ? "" : placeText(time);
    lanes.shown.forEach((lane) => lane.read(time));
  },

  onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const act = {
      "+": () => timeline.zoom(0.5), "=": () => timeline.zoom(0.5), "-": () => timeline.zoom(2), 0: timeline.showAll,
      ArrowLeft: () => timeline.pan(-0.25), ArrowRight: () => timeline.pan(0.25),
    }[event.key];
    if (act) event.preventDefault();
    act?.();
  },

  // The wheel alone scrolls, as anywhere. A pinch on a touchpad comes as the wheel with Ctrl.
  onWheel(event) {
    const sideways = event.shiftKey ? event.deltaX || event.deltaY : Math.abs(event.deltaX) > 2 * Math.abs(event.deltaY) && event.deltaX;
    if (event.ctrlKey || event.metaKey) timeline.zoom(2 ** clamp(event.deltaY / 200, -1, 1), timeline.timeAt(event.clientX), "wheel");
    else if (sideways) timeline.pan(sideways / byId("stack").clientWidth);
    else return;
    event.preventDefault();
  },
};

function linkAround([first, last]) {
  const margin = Math.max((last - first) / 3, scene.axis.unit === "lines" ? 60 : scene.isOfLog ? 10 : 0.01);
  return `#span=${first - margin},${last + margin}&cursor=${first}&list=${scene.isOfLog ? "log" : "messages"}`;
}

// A mouse drags out a span, or with Shift moves it. Fingers move and pinch. A click or a tap goes to that time.
class Gestures {
  pointers = new Map(); // the x of each, by id

  constructor(target) {
    this.target = target;
    for (const name of ["down", "move", "up", "cancel", "leave"]) target.addEventListener(`pointer${name}`, (event) => this[name](event));
    target.addEventListener("dblclick", (event) => event.target.tagName === "CANVAS" && timeline.showAll());
  }

  down(event) {
    if (event.target.tagName !== "CANVAS" || event.button) return;
    this.target.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, event.clientX);
    this.origin = event.clientX;
    this.hasMoved = this.pointers.size > 1;
    this.selects = event.pointerType === "mouse" && !event.shiftKey;
  }

  move(event) {
    if (event.pointerType === "mouse") timeline.pointed = event.target.closest("header") ? null : timeline.timeAt(event.clientX);
    timeline.drawCursor();
    if (!this.pointers.has(event.pointerId) || !(this.hasMoved ||= Math.abs(event.clientX - this.origin) > LEAST_DRAG)) return;
    pause();
    const before = this.pointers.get(event.pointerId);
    const other = [...this.pointers].find(([id]) => id !== event.pointerId)?.[1];
    this.pointers.set(event.pointerId, event.clientX);
    if (this.selects) byId("selection").replaceChildren(timeline.box(...this.dragged(event)));
    else if (other === undefined) timeline.pan((before - event.clientX) / (this.target.clientWidth - GUTTER));
    else timeline.zoom(Math.max(Math.abs(before - other), 10) / Math.max(Math.abs(event.clientX - other), 10), timeline.timeAt(other), "pinch");
  }

  up(event) {
    if (!this.pointers.has(event.pointerId)) return;
    this.cancel(event);
    if (!this.hasMoved) list.goToPlace(timeline.timeAt(event.clientX));
    else if (this.selects) {
      const span = this.dragged(event);
      timeline.show(span, "zoom");
      list.scrollToPlace(span[0]);
    }
  }

  cancel(event) {
    this.pointers.delete(event.pointerId);
    byId("selection").replaceChildren();
  }

  leave() {
    timeline.pointed = null;
    timeline.drawCursor();
  }

  dragged(event) {
    return [this.origin, event.clientX].sort((a, b) => a - b).map(timeline.timeAt);
  }
}
