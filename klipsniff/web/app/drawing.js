// Curves on a canvas.

const GUTTER = 58; // left of every lane, for its scale
const FEW_POINTS = 150;

const cssColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const isDark = () => cssColour("is-dark") === "1";
const inkOf = (colour) => (isDark() && { "#222222": cssColour("ink"), "#332288": "#9b8cff", "#882255": "#e0659f", "#0072B2": "#3d9fe0" }[colour]) || colour;

function contextOf(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  [canvas.width, canvas.height] = [width, height].map((each) => Math.round(each * devicePixelRatio));
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  const [start, end] = shownSpan();
  return { context, width, height, x: (time) => GUTTER + ((time - start) / (end - start)) * (width - GUTTER) };
}

function ticksBetween(least, most, count, steps = null) {
  const power = 10 ** Math.floor(Math.log10((most - least) / count));
  const step = steps?.find((each) => each >= (most - least) / count) ?? [1, 2, 5, 10].map((each) => each * power).find((each) => each >= (most - least) / count);
  const first = Math.ceil(least / step);
  return { step, ticks: Array.from({ length: clamp(Math.floor(most / step) - first + 1, 0, 100) }, (_, at) => Number(((first + at) * step).toPrecision(14))) };
}

const isStepped = (curve) => curve.style === "area" || curve.style === "rate";
const isDotted = (curve) => ["highest", "lowest", "scatter"].includes(curve.style);

// The value of a curve at a time: on a line, between its points; else of the nearest point.
function valueAt(curve, time, reach) {
  const { times, values } = curve;
  const after = firstAtLeast(times, time);
  if (isStepped(curve)) return values[times[after] === time ? after : after - 1] ?? null;
  if (curve.style === "line") {
    if (times[after] === time) return values[after];
    const [from, to] = [values[after - 1], values[after]];
    return from == null || to == null ? null : from + ((to - from) * (time - times[after - 1])) / (times[after] - times[after - 1]);
  }
  const nearest = after < times.length && !(time - times[after - 1] < times[after] - time) ? after : after - 1;
  const isNear = Math.abs(times[nearest] - time) <= reach;
  if (curve.style === "counts") return isNear ? values[nearest] : 0;
  return values[isNear || !after ? nearest : after - 1] ?? null;
}

function scaleOf(lane, curves, height) {
  const [start, end] = shownSpan();
  let [low, high] = [Math.min(...lane.alwaysShown), Math.max(...lane.alwaysShown)];
  let stacked = [];
  for (const curve of curves) {
    if (curve.style === "area") stacked = curve.values.map((value, at) => value + (stacked[at] ?? 0));
    const inside = curve.style === "area" ? stacked : curve.values.filter((_, at) => isStepped(curve) || (curve.times[at] >= start && curve.times[at] <= end));
    for (const value of curve.style === "line" ? [...inside, valueAt(curve, start), valueAt(curve, end)] : inside) {
      if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) [low, high] = [0, 1];
  high = Math.max(Math.min(high, lane.highestShown ?? Infinity), low);
  if (lane.logarithmic) {
    const [bottom, top] = [Math.log10(Math.min(...lane.alwaysShown)), Math.log10(high)];
    const every = Math.ceil((top - bottom) / (height / 22));
    const ticks = ticksBetween(bottom, top, 99, [every]).ticks.map((each) => Number((10 ** each).toPrecision(1)));
    return { ticks, y: (value) => height - 6 - (Math.max(Math.log10(Math.max(value, 1e-9)) - bottom, 0) / (top - bottom)) * (height - 12) };
  }
  if (low === high) [low, high] = [low - 1, high + 1];
  const ticks = ticksBetween(low, high, Math.max(height / 26, 3.5)).ticks.filter((each) => lane.unit !== "count" || Number.isInteger(each));
  return { ticks, y: (value) => height - 6 - ((Math.min(value, high) - low) / (high - low)) * (height - 12) };
}

function tickText(value) {
  const size = Math.abs(value);
  return size >= 1e6 && value % 1e4 === 0 ? `${value / 1e6} M` : size >= 1e7 ? value.toExponential(2) : String(Number(value.toPrecision(8)));
}

function drawLane(canvas, lane, curves) {
  const { context, width, height, x } = contextOf(canvas);
  const { ticks, y } = scaleOf(lane, curves, height);
  Object.assign(context, { textAlign: "right", textBaseline: "middle" });
  for (const tick of ticks) {
    context.fillStyle = cssColour("rule");
    context.fillRect(GUTTER, Math.round(y(tick)), width, 1);
    context.fillStyle = cssColour("quiet");
    context.fillText(tickText(tick), GUTTER - 6, y(tick), GUTTER - 8);
  }
  context.beginPath();
  context.rect(GUTTER, 0, width, height);
  context.clip();
  let stacked = [];
  for (const curve of curves) {
    context.fillStyle = context.strokeStyle = inkOf(curve.colour);
    context.lineWidth = 1.25;
    context.beginPath();
    if (curve.style === "area") stacked = drawArea(context, curve, stacked, x, y);
    else if (curve.style === "rate" || curve.style === "line") drawLine(context, curve, x, y);
    else drawDots(context, curve, x, y);
  }
  if (lane.limit) drawLimit(context, lane.limit, y(lane.limit.value), width);
}

function drawLimit(context, limit, y, width) {
  context.strokeStyle = context.fillStyle = cssColour("fault");
  context.setLineDash([4, 4]);
  context.stroke(new Path2D(`M${GUTTER - 1} ${Math.round(y) + 0.5} h${width}`));
  context.setLineDash([]);
  context.textAlign = "left";
  const place = [limit.label, GUTTER + 4, y < 16 ? y + 9 : y - 7];
  Object.assign(context, { strokeStyle: cssColour("paper"), lineWidth: 4, lineJoin: "round" });
  context.strokeText(...place); // so that it can be read among dots
  context.fillText(...place);
}

function drawArea(context, { times, values }, below, x, y) {
  const tops = values.map((value, at) => value + (below[at] ?? 0));
  tops.forEach((top, at) => {
    const [left, right] = [x(times[at]), x(times[at + 1])].map((each) => Math.round(clamp(each, -10, 1e4)));
    if (values[at]) context.fillRect(left, y(top), Math.max(right - left, 1), Math.max(y(below[at] ?? 0) - y(top), 0.5));
  });
  return tops;
}

function drawLine(context, curve, x, y) {
  const { times, values } = curve;
  const [start, end] = shownSpan();
  values.forEach((value, at) => {
    if (value == null) return;
    // A point far outside is brought to the edge, since a canvas loses a line of millions of pixels.
    const edge = clamp(times[at], start, end);
    const own = edge === times[at] || isStepped(curve) ? value : valueAt(curve, edge) ?? value;
    context[values[at - 1] == null ? "moveTo" : "lineTo"](x(edge), y(own));
    if (isStepped(curve)) context.lineTo(x(clamp(times[at + 1], start, end)), y(value));
  });
  context.stroke();
  if (isStepped(curve)) return;
  const isAlone = (at) => values[at - 1] == null && values[at + 1] == null;
  values.forEach((value, at) => value != null && (values.length < FEW_POINTS || isAlone(at)) && dot(context, x(times[at]), y(value), 1.8));
}

function drawDots(context, { style, times, values }, x, y) {
  const radius = style === "counts" ? 3 : values.length < FEW_POINTS ? 2.4 : 1.4;
  values.forEach((value, at) => {
    if (style === "counts") context.fillRect(x(times[at]) - 0.5, y(value), 1, y(0) - y(value));
    dot(context, x(times[at]), y(value), radius);
  });
}

function dot(context, x, y, radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fill();
}

function drawAxis(canvas) {
  const { context, width, height, x } = contextOf(canvas);
  const [start, end] = shownSpan();
  const hasDates = dateAt(end) !== null;
  const clockSteps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
  const isLong = scene.axis.unit === "seconds" && end - start > (hasDates ? 5 : 600);
  const { step, ticks } = ticksBetween(start, end, Math.max((width - GUTTER) / (hasDates ? 120 : 95), 2), isLong ? clockSteps : null);
  const decimals = clamp(-Math.floor(Math.log10(step)), 0, 6);
  const words = (time) => {
    if (scene.axis.unit === "lines") return Number.isInteger(time) ? `line ${time}` : "";
    if (dateAt(time)) return end - start > 86400 ? dateAt(time).slice(5, 16) : dateAt(time).slice(11, decimals ? 20 + decimals : 19);
    if (hasDates) return "";
    return isLong ? `${Math.floor(time / 3600)}:${new Date(time * 1000).toISOString().slice(14, 19)}` : `${time.toFixed(decimals)} s`;
  };
  Object.assign(context, { textAlign: "center", fillStyle: cssColour("quiet") });
  for (const tick of ticks) {
    context.fillRect(Math.round(x(tick)), height - 5, 1, 5);
    const half = context.measureText(words(tick)).width / 2;
    if (x(tick) + half < width) context.fillText(words(tick), Math.max(x(tick), GUTTER + half + 4), height - 9);
  }
}
