// Numbers, times and rows in words.

function numberText(value) {
  if (Number.isInteger(value) || Math.abs(value) >= 1e5) return Math.round(value).toLocaleString("en");
  return String(Number(value.toPrecision(Math.abs(value) < 1 ? 4 : 5)));
}

function durationText(seconds) {
  if (seconds >= 7200) return `${(seconds / 3600).toFixed(1)} h`;
  if (seconds >= 120) return `${(seconds / 60).toFixed(1)} min`;
  return seconds >= 1 ? `${Number(seconds.toFixed(2))} s` : `${Number((seconds * 1000).toFixed(seconds < 0.01 ? 2 : 1))} ms`;
}

// By the host's clock, where the axis is a log's and it has dates.
function dateAt(time) {
  const dates = scene.axis.dates;
  if (!dates.length || time < dates[0][0] - 1) return null;
  const [start, epoch] = dates.findLast(([own]) => own <= time + 1) ?? dates[0];
  return new Date((epoch + time - start) * 1000).toISOString().replace("T", " ").slice(0, 23);
}

function placeText(place) {
  if (scene.axis.unit === "lines") return `line ${Math.round(place)}`;
  return dateAt(place) ?? `${place.toFixed(6)} s`;
}

function boardText(row) {
  const several = new Set(scene.boards.map((each) => each.bus).filter(Boolean)).size > 1;
  const board = row.node_name ?? (row.node == null ? null : `board ${row.node}`);
  if (!row.direction) return row.bus ?? "";
  const way = row.direction === "to_node" ? `to ${board ?? "all boards"}` : `from ${board ?? "a board"}`;
  return several && row.bus ? `${way} on ${row.bus}` : way;
}

function colourOf(row) {
  return scene.boards.find((each) => (row.node == null ? each.label === row.node_name : each.node === row.node && each.bus === row.bus))?.colour;
}

const valueText = (value) => (typeof value === "string" && !/^[\w.,:?/+()-]+$/.test(value) ? JSON.stringify(value) : String(value));
const paramsText = (params) => Object.entries(params).map(([name, value]) => `${name}=${valueText(value)}`).join(" ");

function commentText(row) {
  if (row.comment) return row.comment;
  if (row.signal_value == null) return row.object_name ?? row.object ?? "";
  return `${row.object_name}: ${Number(row.signal_value.toFixed(row.signal_unit === "°C" ? 1 : 3))} ${row.signal_unit ?? ""}`;
}

function timingText(row) {
  if (row.lead_time != null) return `${durationText(Math.abs(row.lead_time))} ${row.lead_time < 0 ? "late" : "early"}`;
  if (row.reply_time != null) return `reply in ${durationText(row.reply_time)}`;
  return row.round_trip != null ? `ack in ${durationText(row.round_trip)}` : "";
}

function marksOf(row) {
  const kinds = row.completes ?? [row.kind];
  const marks = {
    late: row.lead_time < 0,
    resent: row.retransmit,
    repaired: row.recovered,
    damaged: kinds.includes("invalid"),
    error: row.kind === "error" || row.class === "error",
    nak: kinds.includes("nak") || (row.kind === "katapult" && row.name === "nack"),
  };
  return Object.keys(marks).filter((name) => marks[name]);
}

// As a filter must spell it.
function literal(value) {
  if (typeof value !== "string") return typeof value === "number" && Math.abs(value) < 1e-4 && value ? value.toFixed(6) : String(value);
  return /^[A-Za-z_]\w*$/.test(value) && !/^(true|false)$/i.test(value) ? value : `"${value.replace(/["\\]/g, "\\$&")}"`;
}
