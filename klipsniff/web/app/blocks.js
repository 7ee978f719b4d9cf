// A report's rows and trees, made from the frames of a piece. web/pieces.py says what that holds.

const HIDDEN = "(hidden)";
const [RECOVERED, AFTER_SYNC, RETRANSMIT] = [1, 2, 8];
const [EXTENDED, REMOTE, FD] = [1, 2, 8];
const CLASSES = { 0: "data", 5: "admin", 6: "error", 7: "foreign" };
const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));

const hexOf = (bytes) => Array.from(bytes, (byte) => HEX[byte]).join("");
const orNull = (number) => (Number.isNaN(number) ? null : number);
const treeField = (name, value, start, stop, more = {}) => ({ name, value, start, stop, children: [], filter: null, remark: "", ...more });
const movedField = (field, by) => ({ ...field, start: field.start + by, stop: field.stop + by, children: field.children.map((each) => movedField(each, by)) });

function idText(word) {
  const isLong = word & 0xa0000000;
  return (word & (isLong ? 0x3fffffff : 0x1fffffff)).toString(16).toUpperCase().padStart(isLong ? 8 : 3, "0");
}

// Its value, and where it ends.
function integerAt(bytes, start) {
  let value = ((bytes[start] + 0x20) & 0x7f) - 0x20;
  while (bytes[start++] >= 0x80) value = value * 128 + (bytes[start] & 0x7f);
  return [value, start];
}

class Piece {
  constructor(data, tables) {
    Object.assign(this, data, tables);
    const { length, flags, id } = this.frames;
    this.frameStarts = [0];
    length.forEach((size, at) => this.frameStarts.push(this.frameStarts[at] + (flags[at] & REMOTE ? 0 : size)));
    // Each frame knows the one before and the one after it in its stream.
    const lastOfStream = new Map();
    this.before = Int32Array.from(id, (word, at) => {
      const stream = word * 64 + this.frames.bus[at];
      const earlier = lastOfStream.get(stream) ?? -1;
      lastOfStream.set(stream, at);
      return earlier;
    });
    this.after = new Int32Array(id.length).fill(-1);
    this.before.forEach((earlier, at) => earlier < 0 || (this.after[earlier] = at));
  }

  frameBytes(frame) {
    return this.frames.data.subarray(this.frameStarts[frame], this.frameStarts[frame + 1]);
  }

  // For each byte of a packet: its frame, and its place in that.
  places(packet) {
    const frameAt = (line) => firstAtLeast(this.frames.line, line);
    if (this.moved[packet]) return this.moved[packet].map(([line, offset]) => [frameAt(line), offset]);
    const { line, first_back, first_byte, size } = this.packets;
    const places = [];
    for (let frame = frameAt(line[packet] - first_back[packet]), offset = first_byte[packet]; places.length < size[packet] && frame >= 0; ) {
      if (offset < this.frames.length[frame]) places.push([frame, offset++]);
      else [frame, offset] = [this.after[frame], 0];
    }
    return places;
  }

  bytes(packet) {
    return this.places(packet).map(([frame, offset]) => this.frames.data[this.frameStarts[frame] + offset]);
  }

  // The id, and then each parameter.
  messageFields(row, bytes) {
    let start = this.rows.start[row];
    const [id, idStop] = integerAt(bytes, start);
    const fields = [treeField("id", id, start, idStop)];
    for (const { name, type, labels, filter } of this.formats[this.rows.format[row]].params) {
      start = fields.at(-1).stop;
      if (type === "buffer") {
        const stop = start + 1 + bytes[start];
        const isHidden = this.hidden[this.rows.packet[row]]?.some(([first]) => first === start + 1);
        fields.push({ name, value: isHidden ? HIDDEN : hexOf(bytes.slice(start + 1, stop)), start, stop, filter, isBuffer: true });
        continue;
      }
      const [number, stop] = integerAt(bytes, start);
      const value = type === "unsigned" ? ((number % 2 ** 32) + 2 ** 32) % 2 ** 32 : number;
      fields.push({ name, value: labels ? labels[value] ?? `?${value}` : value, start, stop, filter });
    }
    return fields;
  }

  nameAndParams(row, bytes) {
    const [format, single, packet] = [this.formats[this.rows.format[row]], this.singles[this.single[row]], this.rows.packet[row]];
    if (single) return [single.name, single.params];
    if (format?.kind === "output") return [format.name, { text: this.texts[row] }];
    if (format) {
      const params = {};
      for (const { name, value } of this.messageFields(row, bytes).slice(1)) params[name] = value;
      return [format.name, params];
    }
    const kind = this.kinds[this.rows.kind[row]];
    if (kind === "undecoded") return [null, { data: this.hidden[this.rows.packet[row]] ? HIDDEN : hexOf(bytes.slice(2, -3)) }];
    if (kind === "invalid") return [null, { reason: this.damage[this.packets.damage[packet]], data: hexOf(bytes) }];
    if (kind !== "foreign") return [null, {}];
    const frame = firstAtLeast(this.frames.line, this.packets.line[packet]);
    const flags = this.frames.flags[frame];
    return [null, { id: idText(this.frames.id[frame]), data: hexOf(bytes), ...(flags & REMOTE && { remote: 1 }), ...(flags & FD && { fd: 1 }) }];
  }

  // With the fields of `klipsniff decode`.
  messageRows() {
    const { rows, packets } = this;
    let bytes;
    return Array.from(rows.packet, (packet, row) => {
      if (packet !== rows.packet[row - 1]) bytes = this.bytes(packet);
      const [name, params] = this.nameAndParams(row, bytes);
      const party = this.parties[packets.party[packet]];
      const [object, objectName, unit] = this.objects[rows.object[row]] ?? [];
      const [comment, detail, detailName] = this.details[rows.detail[row]] ?? [];
      const signal = orNull(rows.signal_value[row]);
      return {
        time: orNull(packets.time[packet]), line: packets.line[packet], bus: party.bus, node: party.node,
        direction: party.direction, kind: this.kinds[rows.kind[row]], seq: packets.seq[packet] < 0 ? null : packets.seq[packet],
        name, params, retransmit: Boolean(packets.marks[packet] & RETRANSMIT), recovered: Boolean(packets.marks[packet] & RECOVERED),
        node_name: party.name, object: object ?? null, inferred: Boolean(packets.inferred[packet]) && rows.format[row] >= 0,
        object_name: detailName ?? objectName ?? null, signal_value: signal, signal_unit: signal === null ? null : unit ?? null,
        detail: detail ?? null, lead_time: orNull(rows.lead_time[row]), block: packets.block[packet] || null,
        round_trip: orNull(packets.round_trip[packet]), reply_time: orNull(rows.reply_time[row]),
        comment: comment ?? "", key: this.firstRow + rows.number[row],
      };
    });
  }

  frameRows(messages) {
    const { time, line, id, flags, length, role, party, number } = this.frames;
    const completed = groupedBy(messages, (row) => row.line);
    return Array.from(line, (_, at) => at).filter((at) => number[at] >= 0).map((at) => {
      const [who, rows] = [this.parties[party[at]], completed.get(line[at]) ?? []];
      return {
        time: orNull(time[at]), line: line[at], bus: who.bus, id: idText(id[at]), extended: Boolean(flags[at] & EXTENDED),
        remote: Boolean(flags[at] & REMOTE), fd: Boolean(flags[at] & FD), length: length[at], data: hexOf(this.frameBytes(at)),
        class: CLASSES[role[at]], node: who.node, direction: who.direction, node_name: who.name,
        completes: rows.map((row) => row.name ?? row.kind), retransmit: rows.some((row) => row.retransmit),
        recovered: rows.some((row) => row.recovered), key: this.firstFrame + number[at],
      };
    });
  }

  // Of the block that holds a row, as the server gives it.
  detail(row) {
    const packet = this.rows.packet[row];
    let places = this.places(packet);
    let fields = this.treeOf(row, packet);
    let shift = 0;
    if (this.packets.marks[packet] & AFTER_SYNC && places.length) {
      const [frame, offset] = places[0][1] ? places[0] : [this.before[places[0][0]], this.frames.length[this.before[places[0][0]]]];
      shift = Number(frame >= 0 && this.frameBytes(frame)[offset - 1] === 0x7e);
      if (shift) places = [[frame, offset - 1], ...places];
      if (shift) fields = [treeField("sync", null, 0, 1, { remark: "before a resend" }), ...fields.map((each) => movedField(each, 1))];
    }
    const held = places.length ? places.map(([frame]) => frame) : [firstAtLeast(this.frames.line, this.packets.line[packet])];
    const { time, line, id } = this.frames;
    return {
      places: places.map(([frame, offset]) => [line[frame], offset]),
      frames: [...new Set(held)].sort((a, b) => a - b).map((at) => ({ line: line[at], time: orNull(time[at]), id: idText(id[at]), data: hexOf(this.frameBytes(at)) })),
      fields,
      own: this.rows.start[row] + shift,
      hidden: (this.hidden[packet] ?? []).map((span) => span.map((at) => at + shift)),
    };
  }

  treeOf(row, packet) {
    const [bytes, kind] = [this.bytes(packet), this.kinds[this.rows.kind[row]]];
    const end = bytes.length;
    if (this.single[row] >= 0) return this.singles[this.single[row]].fields;
    if (kind === "invalid") return [treeField("damaged bytes", null, 0, end, { remark: this.damage[this.packets.damage[packet]] })];
    if (kind === "foreign") return end ? [treeField("data", null, 0, end)] : [];
    const content = [];
    for (let own = firstAtLeast(this.rows.packet, packet); this.rows.packet[own] === packet && this.rows.format[own] >= 0; own++) {
      content.push(this.messageTree(own, bytes));
    }
    if (kind === "undecoded" && end > 5) content.push(treeField("content", null, 2, end - 3, { remark: this.hidden[packet] ? "undecoded" : `undecoded; its first id is ${integerAt(bytes, 2)[0]}` }));
    return [
      treeField("length", bytes[0], 0, 1),
      treeField("sequence", bytes[1] & 15, 1, 2, { filter: "seq" }),
      ...content,
      treeField("CRC", this.hidden[packet] ? null : `0x${hexOf(bytes.slice(-3, -1))}`, end - 3, end - 1, { remark: "correct" }),
      treeField("sync", null, end - 1, end),
    ];
  }

  messageTree(row, bytes) {
    const format = this.formats[this.rows.format[row]];
    const children = this.messageFields(row, bytes).map(({ name, value, start, stop, filter, isBuffer }) => {
      const size = stop - start - 1;
      const inner = (value !== HIDDEN && this.layouts[this.layout[row]]) || [treeField("bytes", null, 0, size)];
      const parts = isBuffer ? [treeField("length", size, start, start + 1), ...(size ? inner.map((each) => movedField(each, start + 1)) : [])] : [];
      const isArgument = format.kind === "output";
      return treeField(name, isArgument && isBuffer ? null : value, start, stop, { children: parts, filter: isArgument ? null : filter });
    });
    return treeField("message", format.name, children[0].start, children.at(-1).stop, { children, filter: "name" });
  }

  // The frames of these rows' blocks, and of any block that shares a frame with them.
  framesOfCut(rows) {
    const wanted = new Set(rows.map((row) => this.rows.packet[row]));
    const framesOf = Array.from(this.packets.line, (_, packet) => new Set(this.detail(firstAtLeast(this.rows.packet, packet)).frames.map((each) => each.line)));
    const packetsOf = groupedBy(framesOf.flatMap((lines, packet) => [...lines].map((line) => [line, packet])), ([line]) => line);
    const lines = new Set();
    for (const packet of wanted) {
      for (const line of framesOf[packet]) {
        lines.add(line);
        for (const [, other] of packetsOf.get(line)) wanted.add(other);
      }
    }
    return [...lines].map((line) => firstAtLeast(this.frames.line, line));
  }
}

function groupedBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
