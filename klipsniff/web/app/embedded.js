// The back end of a report: it answers from the data in the page, as web/explorer.py does from the store.

const backend = (() => {
  const ready = unpackData(byId("data").textContent).then((data) => {
    const pieces = data.pieces.map((each) => new Piece(each, { kinds: data.kinds, damage: data.damage }));
    const byPiece = pieces.map((each) => each.messageRows());
    const messages = data.hasCapture ? byPiece.flat() : data.dumped.map((row, key) => ({ ...row, key }));
    const names = new Set([...data.names, ...data.dumped.flatMap((row) => Object.keys(row.params))]);
    return { data, pieces, byPiece, names, lists: { messages, log: data.log } };
  });
  const matched = new Map();
  const fieldCurves = new Map();

  async function allOf(list) {
    const { lists, pieces, byPiece } = await ready;
    return (lists[list] ??= pieces.flatMap((each, at) => each.frameRows(byPiece[at])));
  }

  async function testOf(list, filter) {
    const { holds, names } = parseFilter(filter, LIST_FIELDS[list]);
    const inner = list === "messages" ? (await ready).names : new Set();
    names.forEach((name) => checkName(name, LIST_FIELDS[list], inner));
    return holds;
  }

  async function remembered(kept, key, make) {
    if (!kept.has(key)) kept.set(key, await make());
    if (kept.size > 8) kept.delete(kept.keys().next().value);
    return kept.get(key);
  }

  const matches = (list, filter) => remembered(matched, `${list} ${filter}`, async () => (await allOf(list)).filter(await testOf(list, filter)));

  async function placeOf(key) {
    const piece = (await ready).pieces.findLast((each) => each.firstRow <= key && each.rows.number.length);
    return [piece, piece && firstAtLeast(piece.rows.number, key - piece.firstRow)];
  }

  async function unitOf(name) {
    const bare = name.replace(/^params\./, "");
    const units = (await ready).data.units;
    return Object.hasOwn(units, bare) ? units[bare] : /(clock|_ticks)$/.test(bare) ? "ticks" : null;
  }

  async function curvesOfField(name, filter) {
    const { data, names } = await ready;
    checkName({ text: name }, LIST_FIELDS.messages, names);
    const [read, usual] = [readerOf(name, LIST_FIELDS.messages), await unitOf(name)];
    const scale = usual === "s" && name !== "time" ? 1000 : 1;
    const unitIn = (row) => (name === "signal_value" ? row.signal_unit : scale > 1 ? "ms" : usual) ?? "";
    const rows = (await matches("messages", filter)).filter((row) => ["number", "boolean"].includes(typeof read(row)) && row.time !== null);
    const units = new Set(rows.map(unitIn));
    const labelOf = (row) => {
      const oid = typeof row.params.oid === "number" ? `oid ${row.params.oid & 255}` : null;
      const object = row.object_name ?? (row.object ? `${row.object} (${oid})` : oid);
      const board = row.node_name ?? (row.node == null ? row.bus : `board ${row.node}`);
      return (object ? `${board}: ${object}` : board) + (units.size > 1 && unitIn(row) ? ` (${unitIn(row)})` : "");
    };
    const groups = [...groupedBy(rows.sort((a, b) => a.time - b.time), labelOf)].sort(([a], [b]) => (a < b ? -1 : 1));
    const curves = groups.slice(0, 12).map(([label, own], at) => ({
      label, style: "scatter", colour: data.colours[at % data.colours.length],
      times: own.map((row) => row.time), values: own.map((row) => read(row) * scale),
    }));
    return { unit: units.size === 1 ? [...units][0] : "", curves };
  }

  function csvOf(rows, fields) {
    const cell = (value) => {
      if (typeof value === "boolean") return value ? "True" : "False";
      if (typeof value !== "string" && (value === null || typeof value !== "object")) return String(value ?? "");
      // A spreadsheet would run a text that starts like a formula.
      const text = typeof value === "string" ? value.replace(/^(?= *[=+@\t\r-])/, "'") : JSON.stringify(value, null, 1).replace(/(,?)\n */g, (_, comma) => comma && ", ");
      return /[",\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    return [fields, ...rows.map((row) => fields.map((name) => cell(row[name])))].map((cells) => `${cells.join(",")}\n`).join("");
  }

  // In candump's log format. The interface's name marks a cut that is more than a span of time.
  async function cutOf(list, rows, isThinned) {
    const { pieces, data } = await ready;
    const [keys, lines] = [new Set(rows.map((row) => row.key)), new Set(rows.map((row) => row.line))];
    const texts = new Map();
    for (const piece of pieces) {
      const isWanted = (row) => (list === "messages" ? keys.has(piece.firstRow + piece.rows.number[row]) : piece.detail(row).frames.some((each) => lines.has(each.line)));
      for (const at of piece.framesOfCut([...piece.rows.number.keys()].filter(isWanted))) {
        const { time, line, id, flags, length, bus } = piece.frames;
        const stamp = Number.isNaN(time[at]) ? "" : `(${Math.max(time[at], 0).toFixed(6).padStart(17, "0")}) `;
        const body = flags[at] & REMOTE ? `R${length[at] || ""}` : (flags[at] & FD ? "#0" : "") + hexOf(piece.frameBytes(at)).toUpperCase();
        texts.set(line[at], `${stamp}can${bus[at]}${isThinned || data.held || data.isThinned ? "-thinned" : ""} ${idText(id[at])}#${body}\n`);
      }
    }
    return [...texts].sort(([a], [b]) => a - b).map(([, text]) => text).join("");
  }

  return {
    async state() {
      const { data } = await ready;
      return { ...data, progress: null, isLive: false, trouble: null, edition: 0, saves: ["csv", "log"] };
    },
    async rows(list, filter, start, count) {
      const all = await matches(list, filter);
      return { first: 0, stop: all.length, start, rows: all.slice(start, start + count) };
    },
    async position(list, filter, field, value) {
      const all = await matches(list, filter);
      const exact = all.findIndex((row) => row[field] === value);
      const later = exact < 0 ? all.findIndex((row) => row[field] !== null && row[field] > value) : exact;
      return later < 0 ? Math.max(all.length - 1, 0) : later;
    },
    async near(list, filter, key, count) {
      const [all, holds] = [await allOf(list), await testOf(list, filter)];
      const middle = firstAtLeast(all, key, (row) => row.key);
      const side = (step) => {
        const found = [];
        for (let at = step < 0 ? middle - 1 : middle; all[at] && found.length < count && Math.abs(all[at].key - key) < 60000; at += step) {
          if (holds(all[at])) found.push(all[at]);
        }
        return found;
      };
      return [...side(-1).reverse(), ...side(1)];
    },
    async detail(key) {
      const [piece, row] = await placeOf(key);
      return piece ? piece.detail(row) : {};
    },
    async names(list) {
      const found = new Map();
      const note = (name, value) => {
        if (Array.isArray(value)) value.forEach((each) => note(name, each));
        else if (value && typeof value === "object") Object.entries(value).forEach(([key, inner]) => note(name === "params" && !LIST_FIELDS.messages.includes(key) ? key : `${name}.${key}`, inner));
        else if (value != null) {
          if (!found.has(name)) found.set(name, { name, type: { boolean: "flag", string: "text", number: "number" }[typeof value], values: new Set() });
          const { type, values } = found.get(name);
          if (values.size < (type === "number" ? 1 : 300)) values.add(value);
        }
      };
      for (const row of await allOf(list)) LIST_FIELDS[list].forEach((name) => note(name, row[name]));
      return Promise.all([...found.values()].map(async (each) => ({ ...each, unit: await unitOf(each.name), values: [...each.values] })));
    },
    async series(titles, start, end, width) {
      const lanes = (await ready).data.lanes.filter((lane) => titles.includes(lane.title));
      return Object.fromEntries(lanes.map((lane) => [lane.title, lane.curves.map((curve) => curveIn(curve, start, end, width))]));
    },
    async field(name, filter, start, end, width) {
      const { unit, curves } = await remembered(fieldCurves, `${name} ${filter}`, () => curvesOfField(name, filter));
      return { unit, curves: curves.map((curve) => curveIn(curve, start, end, width)) };
    },
    async save(format, list, filter, span) {
      const field = (await ready).data.axis.unit === "lines" ? "line" : "time";
      const rows = (await matches(list, filter)).filter((row) => !span || (row[field] !== null && row[field] >= span[0] && row[field] <= span[1]));
      const text = format === "csv" ? csvOf(rows, LIST_FIELDS[list]) : await cutOf(list, rows, Boolean(filter.trim()));
      if (format !== "csv" && (await ready).pieces.some((each) => Object.keys(each.hidden).length)) tell("Bytes that could be private are zero in this file.");
      download(URL.createObjectURL(new Blob([text])), format === "csv" ? "rows.csv" : "cut.log");
    },
  };
})();
