// From a row to those that belong with it: a command's ack, reply and resend, and back.

const NEIGHBOURS = 100;
const SAME_TIME = 1.5e-6;

const ofTheBoard = (row) => `bus == ${literal(row.bus)} and node == ${row.node}`;

// Each is a label and a row.
async function linksOf(row) {
  if (!scene.hasCapture || row.seq === null) return [];
  const [own, next, before] = [0, 1, 15].map((step) => (row.seq + step) % 16);
  const wanted = row.direction === "to_node" ? `seq in {${own}, ${next}} or reply_time` : `direction == to_node and (seq == ${before} or name in {${Object.keys(scene.queries)}})`;
  const near = await backend.near("messages", `${ofTheBoard(row)} and (${wanted})`, row.key, NEIGHBOURS);
  const [earlier, later] = [near.filter((each) => each.key < row.key).reverse(), near.filter((each) => each.key > row.key)];
  const found = row.direction === "to_node" ? linksOfCommand(row, earlier, later) : linksOfAnswer(row, earlier);
  return Object.entries(found).filter(([, target]) => target);
}

const isReplyTo = (reply, query) => reply.reply_time !== null && Math.abs(reply.time - reply.reply_time - query.time) < SAME_TIME && scene.queries[query.name]?.includes?.(reply.name) && reply.params.oid === query.params.oid;

function linksOfCommand(row, earlier, later) {
  const hasItsNumber = (each) => each.direction === "to_node" && each.seq === row.seq && each.block !== row.block;
  const isCopy = (each) => hasItsNumber(each) && each.name === row.name && JSON.stringify(each.params) === JSON.stringify(row.params);
  // Sequence numbers come round again, and from there on they are another block's.
  const reused = later.find((each) => hasItsNumber(each) && !each.retransmit)?.key ?? Infinity;
  const meanwhile = later.filter((each) => each.key < reused);
  const original = earlier.find((each) => hasItsNumber(each) && !each.retransmit);
  return {
    "Its ack": meanwhile.find((each) => each.direction === "from_node" && each.seq === (row.seq + 1) % 16),
    "Its reply": later.find((each) => isReplyTo(each, row)),
    "Its resend": meanwhile.find((each) => isCopy(each) && each.retransmit),
    "Its first sending": row.retransmit && earlier.find((each) => isCopy(each) && each.block === original?.block),
  };
}

function linksOfAnswer(row, earlier) {
  const acknowledged = earlier.find((each) => each.seq === (row.seq + 15) % 16);
  return {
    "Its query": earlier.find((each) => isReplyTo(row, each)),
    "What it confirms": (row.round_trip !== null || row.kind === "ack") && earlier.findLast((each) => each.block === acknowledged?.block),
  };
}

// The first message, ack or damage that has bytes in a frame.
async function messageOfFrame(frame) {
  const start = await backend.position("messages", "", "line", frame.line);
  const [nearest] = (await backend.rows("messages", "", start, 1)).rows;
  const wanted = frame.class === "data" ? `${ofTheBoard(frame)} and direction == ${frame.direction} and kind != admin` : `line == ${frame.line}`;
  const candidates = nearest ? (await backend.near("messages", wanted, nearest.key, 40)).filter((row) => row.line >= frame.line) : [];
  for (const row of candidates.filter((each, at) => each.block !== candidates[at - 1]?.block).slice(0, 3)) {
    const detail = await backend.detail(row.key);
    if (detail.frames?.some((each) => each.line === frame.line)) return [row, detail];
  }
  return [null, {}];
}
