// It starts the page, follows a back end that is still growing, and holds what concerns all its parts.

const POLL_MS = 500;

function showPart(name) {
  document.body.dataset.part = name;
  for (const each of byId("parts").children) each.setAttribute("aria-pressed", each.dataset.part === name);
}

// A row that the filter would hide is worth more than the filter. Back brings that back.
async function goToRow(target, field, value, changes = {}) {
  showBusy(1);
  try {
    pause();
    const filter = view.filters[target];
    const [found] = filter ? (await backend.rows(target, filter, await backend.position(target, filter, field, value), 1)).rows : [];
    const isHidden = filter && found?.[field] !== value;
    if (isHidden) tell("The filter was taken off, to show this row. Back brings it back.");
    const isOtherList = isHidden || target !== view.list;
    writeUrl();
    history.pushState(null, "", location.hash);
    changeView({ ...changes, ...(isOtherList && { list: target, key: null, filters: withFilter(target, isHidden ? "" : filter) }) });
    if (isOtherList) await list.reload();
    await list.goTo(field, value);
  } finally {
    showBusy(-1);
  }
}

// To what a finding's link shows. It leaves the lanes and the columns as they are.
async function follow(link) {
  const { span, cursor, list: target, line } = viewIn(link);
  const isHeld = (scene.held ?? [[-Infinity, Infinity]]).some(([first, last]) => first - 1 <= cursor && cursor <= last + 1);
  const isOutside = (scene.isNarrowed || scene.isLive) && (cursor < scene.axis.start || cursor > scene.axis.end);
  if (isOutside || (!isHeld && target !== "log")) return tell(`This page does not hold that time (${placeText(cursor)}).`);
  history.replaceState({ part: document.body.dataset.part }, ""); // on a phone, Back returns to the verdict
  showPart("explorer");
  const changes = { span, cursor, isFollowing: false };
  await goToRow(target, line === null ? placeField() : "line", line ?? cursor, changes);
  changeView(changes);
}

function goToFinding(step) {
  const from = view.cursor ?? (step > 0 ? -Infinity : Infinity);
  const stops = scene.marks.flatMap((mark) => mark.spans.map((span) => (mark.at >= span[0] - 0.2 && mark.at <= span[1] + 0.2 ? { at: mark.at, link: mark.link, mark } : { at: span[0], link: linkAround(span), mark })));
  const [next] = stops.filter(({ at }) => (at - from) * step > 1e-6).sort((a, b) => (a.at - b.at) * step);
  tell(next ? next.mark.title : `There is no ${scene.marks.length ? (step > 0 ? "later " : "earlier ") : ""}finding.`);
  if (next) follow(next.link);
}

// A time has a point, a unit or colons. A whole number is a line.
async function goToTyped(text) {
  const [, line] = /^(?:line *)?(\d+)$/i.exec(text) ?? [];
  const [, seconds, unit] = /^(\d*\.?\d+) *(s|ms)?$/.exec(text) ?? [];
  const clock = /^\d+(:\d\d){1,2}(\.\d+)?$/.test(text) ? text.split(":").reduce((sum, part) => sum * 60 + Number(part), 0) : null;
  const now = view.cursor ?? shownSpan()[1];
  // On a log's axis, a clock time is one of the day at the cursor.
  const byDate = clock !== null && dateAt(now) ? now + clock * (text.split(":").length === 2 ? 60 : 1) - (Date.parse(`1970-01-01T${dateAt(now).slice(11)}Z`) / 1000) : clock;
  const time = seconds ? seconds / (unit === "ms" ? 1000 : 1) : byDate;
  const [field, value] = line ? ["line", Number(line)] : ["time", time === null ? null : Number(time.toFixed(6))];
  if (value === null || (!line && placeField() !== "time")) return tell("Write a line, such as 10226, or a time, such as 15.25 or 1:02:30.");
  byId("scroller").focus();
  await list.goTo(field, value);
  if (currentFilter() && list.selected?.[field] !== value) tell("This is the nearest row that passes the filter.");
}

function openSaveMenu(opener) {
  const labels = { csv: "A table (CSV)", pcapng: "Their frames, with all names (pcapng)", log: "Their frames (candump log)" };
  const formats = scene.saves.filter((each) => each === "csv" || (scene.hasCapture && view.list !== "log"));
  const entries = (span) => formats.map((format) => ({ label: labels[format], act: () => backend.save(format, ...list.query(), span) }));
  const span = (view.span || isFollowing()) && isOnAxis(view.list) ? shownSpan() : null;
  const which = currentFilter() ? "The rows that pass the filter" : "All rows";
  openMenu(opener, [...(span ? [`${which}, in the time that you see`, ...entries(span)] : []), span ? `${which}, at any time` : which, ...entries(null)]);
}

function togglePause() {
  if (isFollowing()) pause();
  else changeView({ isFollowing: true, key: null, cursor: null, span: view.span && view.span[1] - view.span[0] >= 1 ? view.span : null });
}

function toggleTheme() {
  document.documentElement.dataset.theme = isDark() ? "light" : "dark";
  redraw();
}

function redraw() {
  timeline.draw();
  lanes.arrange();
  list.render();
}

function drawStatus() {
  const isGrowing = scene.progress !== null;
  byId("pause").hidden = !(scene.isLive && isGrowing);
  byId("pause").textContent = view.isFollowing ? "Pause" : "Go on";
  byId("pause").classList.toggle("urges", !view.isFollowing);
  byId("progress").hidden = scene.isLive || !isGrowing;
  byId("progress").value = scene.progress ?? 1;
  const ofLive = isGrowing ? `${view.isFollowing ? "Live" : "Paused, still listening"}: ${numberText(scene.frames)} frames` : "Ended";
  const ofFile = scene.progress ? `Reading: ${Math.round(scene.progress * 100)}%` : "Looking for dictionaries";
  byId("status").textContent = scene.trouble ?? (scene.isLive ? ofLive : isGrowing ? ofFile : "");
}

function takeState(state) {
  const before = scene;
  scene = state;
  if (state.story && state.story !== before?.story && getSelection().isCollapsed && !byId("story").contains(document.activeElement)) {
    const opened = [...byId("story").querySelectorAll("details")].map((each) => each.open);
    byId("story").innerHTML = state.story; // the server's own markup, in which it has escaped every text
    byId("story").querySelectorAll("details").forEach((each, at) => (each.open = opened[at] ?? each.open));
    document.title = `${state.title} · ${state.name}`;
  } else if (state.story) scene.story = before?.story;
  drawStatus();
  if (!before) return;
  if (before.edition !== state.edition) changeView({ key: null });
  if (before.frames !== state.frames || before.progress !== state.progress) filterBar.names.clear();
  timeline.draw();
  lanes.arrange();
  list.load();
  if (state.progress === null && !state.isLive) showCause();
}

// Until the reader has chosen a place, the list shows that of the verdict.
async function showCause() {
  const [mark] = scene.marks;
  if (mark && mark.severity !== "info" && !list.top && view.cursor === null && view.key === null && !currentFilter()) await list.scrollToPlace(mark.at);
}

async function keepUp() {
  while (scene.progress !== null) {
    // The next question waits for the last answers, so a slow machine is asked less often.
    do await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    while (document.hidden || workUnderWay > 0);
    try {
      takeState(await backend.state());
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      byId("status").textContent = error.message;
    }
  }
}

function onKey(event) {
  if (event.target.closest("input, #menu, dialog") || event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented) return;
  const act = {
    "/": () => (showPart("explorer"), byId("filter").focus(), byId("filter").select()),
    l: () => (showPart("explorer"), byId("scroller").focus()),
    g: () => (showPart("explorer"), byId("go-to").focus()),
    n: () => goToFinding(1),
    p: () => goToFinding(-1),
    "?": () => byId("help").showModal(),
    Escape: () => view.key !== null && byId("close-panes").click(),
    ...(scene.isLive && !event.target.closest("button, a, summary") && { " ": togglePause }),
  }[event.key];
  if (!act) return "+=-0".includes(event.key) && timeline.onKey(event);
  event.preventDefault();
  act();
}

function startSplitter() {
  const resize = (height) => byId("explorer").style.setProperty("--plots-height", `${clamp(height, 40, innerHeight - 220)}px`);
  const splitter = byId("splitter");
  splitter.onpointerdown = (event) => splitter.setPointerCapture(event.pointerId);
  splitter.onpointermove = (event) => splitter.hasPointerCapture(event.pointerId) && resize(event.clientY - byId("plots").getBoundingClientRect().top);
  splitter.onkeydown = (event) => resize(byId("plots").offsetHeight + ({ ArrowDown: 40, ArrowUp: -40 }[event.key] ?? 0));
}

function restoreView() {
  const { line, ...own } = viewIn(location.hash);
  if (line !== null) return follow(location.hash);
  clearTimeout(urlTimer);
  urlTimer = null;
  changeView({ ...own, ...(own.span && { isFollowing: false }) });
}

async function start() {
  document.body.classList.add("scripted");
  showBusy(1);
  let state;
  while (!(state = await backend.state()).axis) await new Promise((resolve) => setTimeout(resolve, POLL_MS / 2));
  takeState(state);
  const fragment = location.hash;
  if (!scene.hasCapture && scene.lists.includes("log") && !fragment) view.list = "log";
  [startMenus, startSplitter, timeline.start, list.start, panes.start, filterBar.start].forEach((each) => each());
  onViewChange(["isFollowing"], drawStatus);
  addEventListener("popstate", () => (showPart(history.state?.part ?? "explorer"), restoreView()));
  addEventListener("keydown", onKey);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#span"]');
    if (link) event.preventDefault();
    if (link) follow(link.getAttribute("href"));
  });
  for (const each of byId("parts").children) each.onclick = () => showPart(each.dataset.part);
  byId("go-form").onsubmit = (event) => (event.preventDefault(), goToTyped(byId("go-to").value.trim()));
  byId("next-finding").onclick = () => goToFinding(1);
  byId("previous-finding").onclick = () => goToFinding(-1);
  byId("save").onclick = (event) => openSaveMenu(event.currentTarget);
  byId("pause").onclick = togglePause;
  byId("theme").onclick = toggleTheme;
  byId("open-help").onclick = () => byId("help").showModal();
  byId("toggle-story").onclick = () => document.body.classList.toggle("no-story");
  redraw();
  if (fragment.length > 1) {
    showPart("explorer");
    await restoreView();
  }
  await list.reload();
  if (!scene.isLive) await showCause();
  showBusy(-1);
  keepUp();
}

addEventListener("unhandledrejection", (event) => {
  if (!(event.reason instanceof Refusal)) return;
  event.preventDefault();
  tell(event.reason.message);
});
start();
