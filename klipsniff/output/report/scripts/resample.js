// A curve's intervals are short near a fault and long elsewhere. It is drawn in even columns of a few pixels.

// Undoes `_runs` in lanes.py.
function unpackRuns({ counts, numbers, exponent }) {
  const values = new Float64Array(counts.reduce((sum, count) => sum + count, 0));
  let at = 0;
  counts.forEach((count, run) => values.fill(numbers[run] === null ? NaN : numbers[run] / 10 ** -exponent, at, (at += count)));
  return values;
}

// One value for each of `count` columns of the visible span, or null. Extremes stay extremes, so no spike is lost.
// An event counts in the column of its interval's middle; anything else in every column that its interval touches.
function resample(edges, values, merge, isEvent, count) {
  const columns = new Array(count).fill(null);
  const weights = new Float64Array(count);
  const step = view.length / count;
  const column = (place) => Math.max(0, Math.min(Math.floor((place - view.start) / step), count - 1));
  for (let at = Math.max(firstAfter(edges, view.start) - 1, 0); at < values.length && edges[at] < view.end; at++) {
    const value = values[at];
    if (Number.isNaN(value) || (merge === "sum" && !value)) continue;
    const [start, end] = [Math.max(edges[at], view.start), Math.min(edges[at + 1], view.end)];
    const [first, last] = isEvent ? [column((start + end) / 2), column((start + end) / 2)] : [column(start), column(end)];
    for (let own = first; own <= last; own++) {
      if (merge === "mean") {
        const overlap = Math.min(end, view.start + (own + 1) * step) - Math.max(start, view.start + own * step);
        if (overlap <= 0) continue;
        weights[own] += overlap;
        columns[own] += ((value - columns[own]) * overlap) / weights[own];
      } else if (merge === "sum") columns[own] += value;
      else columns[own] = Math[merge](columns[own] ?? value, value);
    }
  }
  return columns;
}
