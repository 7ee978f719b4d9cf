// The mouse, fingers, keys and buttons.
const DRAG_PIXELS = 5; // a shorter way is a click

function listenToPointers(stack) {
  const pressed = new Map(); // by pointer: where it went down, and where it is
  const selection = byId("selection");

  stack.onpointerdown = (event) => {
    if (event.button > 1 || event.target.closest("button")) return;
    const pans = event.pointerType === "touch" || event.shiftKey || event.button === 1;
    pressed.set(event.pointerId, { from: event.clientX, x: event.clientX, pans });
  };

  stack.onpointermove = (event) => {
    const pointer = pressed.get(event.pointerId);
    if (!pointer) return event.pointerType === "mouse" && view.moveCursor(view.placeAt(event.clientX), "hover");
    pointer.isDrag ||= pressed.size > 1 || Math.abs(event.clientX - pointer.from) > DRAG_PIXELS;
    if (!pointer.isDrag) return;
    stack.setPointerCapture(event.pointerId);
    const other = [...pressed.values()].find((each) => each !== pointer);
    if (other) {
      other.isDrag = true;
      const [before, now] = [pointer.x, event.clientX].map((x) => Math.max(Math.abs(x - other.x), 20));
      view.zoom(before / now, view.placeAt(other.x));
    } else if (pointer.pans) {
      view.pan((pointer.x - event.clientX) / view.width);
    } else {
      const [left, right] = selected(pointer, event).map((place) => view.pixelOf(place));
      Object.assign(selection, { hidden: false, style: `left: ${left}px; width: ${right - left}px` });
    }
    pointer.x = event.clientX;
  };

  stack.onpointerup = stack.onpointercancel = (event) => {
    const pointer = pressed.get(event.pointerId);
    pressed.delete(event.pointerId);
    selection.hidden = true;
    if (!pointer || event.type === "pointercancel") return;
    if (pointer.isDrag && !pointer.pans) view.show(...selected(pointer, event));
    else if (!pointer.isDrag && !event.target.closest("a")) view.moveCursor(view.placeAt(event.clientX));
  };

  const selected = (pointer, event) => [pointer.from, event.clientX].sort((a, b) => a - b).map((x) => view.placeAt(x));
}

function listenToWheel(stack) {
  const onWheel = (event) => {
    // Over the names and the numbers at the left, the wheel still scrolls the page.
    if (event.target.closest(".lane-head") || event.clientX < stack.getBoundingClientRect().left + AXIS_WIDTH) return;
    event.preventDefault();
    const [across, along] = [event.deltaX, event.deltaY].map((delta) => (event.deltaMode ? 33 * delta : delta));
    if (event.shiftKey || Math.abs(across) > Math.abs(along)) view.pan((across || along) / view.width);
    else view.zoom(2 ** (Math.max(-300, Math.min(along, 300)) / 200), view.placeAt(event.clientX));
  };
  stack.addEventListener("wheel", onWheel, { passive: false });
}

function stepCursor(direction) {
  const from = view.isCursorVisible ? view.cursor : view.start + view.length / 2;
  view.moveCursor(Math.max(view.start, Math.min(from + (direction * view.length) / 100, view.end)));
}

function listenToGestures() {
  const actions = {
    "pan-left": () => view.pan(-0.25),
    "pan-right": () => view.pan(0.25),
    "zoom-in": () => view.zoom(0.5),
    "zoom-out": () => view.zoom(2),
    reset: () => view.showAll(),
  };
  const keys = { ArrowLeft: "pan-left", ArrowRight: "pan-right", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "reset", Home: "reset" };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  byId("chart").onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey || event.target.closest("select")) return;
    event.preventDefault();
    if (event.target.closest(".mark")) byId("stack").focus({ preventScroll: true }); // the marks are about to be made anew
    if (event.shiftKey && event.key.startsWith("Arrow")) stepCursor(event.key === "ArrowLeft" ? -1 : 1);
    else actions[keys[event.key]]();
  };
  byId("stack").ondblclick = (event) => event.target.closest("button") || view.showAll();
  listenToPointers(byId("stack"));
  listenToWheel(byId("stack"));
}
