// The lane that shows single frames, with a track for each board and direction. It appears once few enough are in view.

const MOST_WIRE_FRAMES = 700;
const TRACK_HEIGHT = 24;

async function wireIn(start, end) {
  const first = await backend.position("frames", "", placeField(), start);
  if ((await backend.position("frames", "", placeField(), end)) - first > MOST_WIRE_FRAMES) return null;
  const { rows } = await backend.rows("frames", "", Math.max(first - 10, 0), MOST_WIRE_FRAMES + 20);
  const inside = rows.filter((row) => row[placeField()] >= start && row[placeField()] <= end);
  const tracks = [...new Map(inside.map((row) => [boardText(row), row]))];
  tracks.sort(([, a], [, b]) => (a.node ?? 999) - (b.node ?? 999) || (a.direction < b.direction ? 1 : -1));
  return inside.length ? { frames: inside, tracks: tracks.map(([name]) => name) } : null;
}

const wireHeight = (wire) => Math.min(wire?.tracks.length ?? 1, 10) * TRACK_HEIGHT + 4;

function drawWire(canvas, { frames, tracks }) {
  const { context, width, height, x } = contextOf(canvas);
  const each = (height - 4) / tracks.length;
  context.textBaseline = "top";
  tracks.forEach((name, track) => {
    const own = frames.filter((row) => boardText(row) === name);
    const [top, bottom] = [track * each + 2, (track + 1) * each];
    context.fillStyle = cssColour("rule");
    context.fillRect(GUTTER, bottom, width, 1);
    context.fillStyle = cssColour("quiet");
    name.split(/ (.*)/, 2).forEach((words, line) => context.fillText(words, 4, top + line * 11, GUTTER - 8));
    own.forEach((row, at) => {
      const [left, marks] = [x(row[placeField()]), marksOf(row)];
      context.fillStyle = marks.length ? cssColour("fault") : inkOf(colourOf(row) ?? cssColour("quiet"));
      context.fillRect(left - 1, row.completes.length ? top + 2 : top + each / 2, 2, bottom - (row.completes.length ? top + 2 : top + each / 2));
      const words = [...new Set([...marks, ...row.completes])].join(", ");
      const room = Math.min(width, ...own.slice(at + 1, at + 2).map((next) => x(next[placeField()]))) - left - 6;
      if (room > context.measureText(words).width) context.fillText(words, left + 4, top + 3);
    });
  });
}
