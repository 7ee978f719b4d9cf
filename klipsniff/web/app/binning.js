// A report's curves for one span, with about a point for each pixel. It does what measurements/series.py does for the server.

const SHORTEST_RATE = 0.002;
const stepFor = (least, shortest = SHORTEST_RATE) => SHORTEST_RATE * 2 ** Math.ceil(Math.log2(Math.max(least, shortest) / SHORTEST_RATE));

function curveIn(curve, start, end, width) {
  const binned = ["area", "rate"].includes(curve.style) ? ratesIn : pointsIn;
  return { label: curve.label, colour: curve.colour, style: curve.style, ...binned(curve, start, end, width) };
}

// Each value holds between two times, and is shared out among the intervals that it overlaps.
function ratesIn({ times, values }, start, end, width) {
  const step = stepFor((end - start) / Math.min(width / 3, 250));
  const first = Math.floor(start / step);
  const edges = Array.from({ length: Math.floor(end / step) - first + 2 }, (_, at) => Number(((first + at) * step).toFixed(6)));
  const sums = edges.slice(1).fill(0);
  let at = Math.max(firstAtLeast(times, edges[0]) - 1, 0);
  for (let bin = 0; bin < sums.length && at < values.length; ) {
    sums[bin] += (values[at] * Math.max(Math.min(times[at + 1], edges[bin + 1]) - Math.max(times[at], edges[bin]), 0)) / step;
    if (times[at + 1] < edges[bin + 1]) at++;
    else bin++;
  }
  return { times: edges, values: sums };
}

// True points only: those that stand for each interval, and the nearest on each side of the span.
function pointsIn({ style, times, values }, start, end, width) {
  const step = stepFor((end - start) / width, 1e-6);
  const cellOf = (at) => Math.floor((times[at] + 5e-7) / step);
  const margin = style === "counts" ? 0 : 1;
  const stop = Math.min(firstAtLeast(times, end + 1e-7) + margin, times.length);
  const found = { times: [], values: [] };
  for (let first = Math.max(firstAtLeast(times, start) - margin, 0), last; first < stop; first = last + 1) {
    let [lowest, highest, sum] = [first, first, values[first]];
    const isBreak = Number.isNaN(values[first]);
    for (last = first; !isBreak && last + 1 < stop && cellOf(last + 1) === cellOf(first) && !Number.isNaN(values[last + 1]); ) {
      sum += values[++last];
      if (values[last] < values[lowest]) lowest = last;
      if (values[last] > values[highest]) highest = last;
    }
    const kept = { highest: [highest], lowest: [lowest], counts: [first], scatter: [lowest, highest], line: [first, lowest, highest, last] }[style];
    for (const at of [...new Set(kept)].sort((a, b) => a - b)) {
      found.times.push(times[at]);
      found.values.push(style === "counts" ? sum : orNull(values[at]));
    }
  }
  return found;
}
