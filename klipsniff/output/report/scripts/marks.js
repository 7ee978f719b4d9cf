// Failures and findings, as links that zoom there.
const JOINED_PIXELS = 8;

function linkAround(start, end) {
  const margin = Math.max((end - start) / 3, DATA.wire ? SHORTEST_SPAN * 20 : 10);
  return `#span=${(start - margin).toFixed(6)},${(end + margin).toFixed(6)}&cursor=${start.toFixed(6)}`;
}

// The visible ones, with those that touch on the screen made one.
function visibleSpans(spans) {
  const joined = [];
  for (const [start, end] of spans.filter(([start, end]) => end >= view.start && start <= view.end)) {
    const last = joined.at(-1);
    if (last && view.pixelOf(start) - view.pixelOf(last.end) < JOINED_PIXELS) Object.assign(last, { end: Math.max(end, last.end), count: last.count + 1 });
    else joined.push({ start, end, count: 1 });
  }
  return joined;
}

function markAt(start, end, tone, title, href) {
  const mark = element("a", { className: `mark ${tone}`, title, ariaLabel: title, href, draggable: false });
  const [left, right] = [Math.max(view.pixelOf(start), 0), Math.min(view.pixelOf(end), view.width)];
  Object.assign(mark.style, { left: `${left}px`, width: `${right - left + 8}px` });
  return mark;
}

function markRow(name, marks) {
  return element("div", { className: "mark-row" }, element("span", { className: "name" }, name), ...marks);
}

function drawMarks() {
  const failures = DATA.failures.filter(({ at }) => at >= view.start && at <= view.end);
  const rows = DATA.marks.map((finding) => {
    const marks = visibleSpans(finding.spans).map(({ start, end, count }) => {
      const isTheOneTold = count === 1 && start - SHORTEST_SPAN <= finding.at && finding.at <= end + SHORTEST_SPAN;
      return markAt(start, end, finding.severity, finding.label, isTheOneTold ? finding.link : linkAround(start, end));
    });
    return markRow(finding.label, marks);
  });
  if (DATA.failures.length) rows.unshift(markRow("failures", failures.map(({ at, label, link }) => markAt(at, at, "error", label, link))));
  if (DATA.detailSpans) {
    const title = "frames and messages on this page";
    rows.push(markRow(title, visibleSpans(DATA.detailSpans).map(({ start, end }) => markAt(start, end, "detail", title, `#span=${start},${end}`))));
  }
  byId("marks").replaceChildren(...rows);
  byId("stops").replaceChildren(...failures.map(({ at }) => element("div", { style: `left: ${view.pixelOf(at)}px` })));
}
