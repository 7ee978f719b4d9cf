// Puts the parts together.

function drawCursor() {
  byId("cursor").hidden = !view.isCursorVisible;
  byId("cursor").style.left = `${view.pixelOf(view.cursor)}px`;
  const unit = BY_LINE || DATA.axis.dates.length ? "" : " s";
  byId("cursor-time").textContent = view.isCursorVisible ? `${BY_LINE ? "line " : ""}${placeText(view.cursor, view.length < 2 ? 6 : 3)}${unit}` : "";
}

// On a small screen, what matters least is folded away until the verdict fits.
function fitTheVerdict() {
  const verdict = document.querySelector(".verdict");
  for (const part of ["Led to", "Ruled out", "Possible", "To be sure", "Seen"]) {
    if (verdict.offsetHeight > innerHeight - 16) verdict.querySelector(`[data-part="${part}"]`)?.removeAttribute("open");
  }
}

function followLink() {
  if (!address.read()) return view.showAll();
  byId("timeline").scrollIntoView();
  byId("stack").focus({ preventScroll: true });
}

document.body.classList.add("scripted");
fitTheVerdict();
for (const part of [timeAxis, wire, lanes, table]) part.start();
view.listeners.span.push(drawMarks);
view.listeners.cursor.push(drawCursor, (origin) => origin !== "hover" && address.writeSoon());
listenToGestures();
addEventListener("hashchange", followLink);
// A link to the span that is in the URL already changes nothing, and yet should bring the timeline into sight.
addEventListener("click", ({ target }) => target.closest("a")?.hash === location.hash && followLink());
DARK.addEventListener("change", () => view.redraw());
followLink();
let drawnWidth = view.width;
new ResizeObserver(() => {
  if (view.width !== drawnWidth) requestAnimationFrame(() => view.redraw());
  drawnWidth = view.width;
}).observe(byId("stack"));
