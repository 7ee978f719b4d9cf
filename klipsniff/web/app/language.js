// The language of --where, for the filter bar and for a report. It follows store/filters/; a test holds the two alike.

const TOKEN = /("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(==|!=|<=|>=|&&|\|\||[<>!(){},])|([\p{L}\p{N}_.:?/+°-]+)/suy;
const NUMBER = /^([+-]?)(?:0x([0-9a-f]{1,32})|(\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:e([+-]?\d{1,2}))?(s|ms|us|µs)?)$/i;
const UNIT_POWERS = new Map([["s", 0], ["ms", -3], ["us", -6], ["µs", -6]]);
const SAME_AS = new Map(Object.entries({ "&&": "and", "||": "or", "!": "not", eq: "==", ne: "!=", lt: "<", le: "<=", gt: ">", ge: ">=" }));
const KEYWORDS = ["and", "or", "not", "in", "contains", "matches"];
const COMPARISONS = new Map([
  ["==", (a, b) => a === b], ["!=", (a, b) => a !== b], ["<", (a, b) => a < b],
  ["<=", (a, b) => a <= b], [">", (a, b) => a > b], [">=", (a, b) => a >= b],
]);
const STRAYS = {
  "=": "write == to compare",
  "&": "write && or `and`",
  "|": "write || or `or`",
  "*": 'for a part of a text, write: name contains "part"',
  '"': "this quotation mark is never closed",
  "'": "this quotation mark is never closed",
};
const CHOICES = new Map([
  ["kind", ["command", "response", "output", "ack", "nak", "admin", "katapult", "undecoded", "invalid", "error", "foreign"]],
  ["direction", ["to_node", "from_node"]],
]);
const NUMBER_FIELDS = ["time", "line", "node", "seq", "signal_value", "lead_time", "block", "round_trip", "reply_time"];
const LIST_FIELDS = {
  messages: `time line bus node direction kind seq name params retransmit recovered node_name object inferred object_name
    signal_value signal_unit detail lead_time block round_trip reply_time`.split(/\s+/),
  frames: "time line bus id extended remote fd length data class node direction node_name".split(" "),
  log: ["time", "line", "text"],
};
const FIELDS_OF_WORDS = new Map(Object.entries({ board: "node_name", message: "name", resent: "retransmit", repaired: "recovered", late: "lead_time" }));
const MOST_DEPTH = 50;

function tokensOf(text) {
  const tokens = [];
  for (let position = 0; (position += text.slice(position).search(/\S|$/)) < text.length; position = TOKEN.lastIndex) {
    TOKEN.lastIndex = position;
    const match = TOKEN.exec(text);
    if (!match) throw new Refusal(STRAYS[text[position]] ?? "this sign is not part of a filter", position);
    const kind = match[1] ? "text" : match[2] ? "sign" : "word";
    const lower = match[0].toLowerCase();
    tokens.push({ kind, text: match[0], position, meaning: kind === "text" ? "" : SAME_AS.get(lower) ?? lower });
  }
  return [...tokens, { kind: "end", text: "", position: text.trimEnd().length + 1, meaning: "" }];
}

// A function that gives what a name means in a row.
function readerOf(name, fields) {
  const [field, ...path] = name.split(".");
  const own = (object, key) => (object && typeof object === "object" && Object.hasOwn(object, key) ? object[key] : null);
  const inside = (value, keys) => {
    if (Array.isArray(value) && keys.length) return value.map((each) => inside(each, keys));
    return keys.length ? inside(own(value, keys[0]), keys.slice(1)) : value;
  };
  if (field === "params" && path.length) return (row) => own(row.params, path.join("."));
  if (!fields.includes(field)) return (row) => own(row.params, name);
  return path.length ? (row) => inside(row[field], path) : (row) => row[field];
}

function numberIn(text) {
  const match = NUMBER.exec(text);
  if (!match) return null;
  const power = Number(match[4] ?? 0) + (UNIT_POWERS.get(match[5]?.toLowerCase()) ?? 0);
  return (match[1] === "-" ? -1 : 1) * (match[2] ? parseInt(match[2], 16) : Number(`${match[3]}e${power}`));
}

// Gives `holds`, a function of a row, and `names`, each with its place.
function parseFilter(text, fields) {
  const tokens = tokensOf(text).reverse();
  const names = [];
  const next = () => tokens.at(-1);
  const takes = (meaning) => next().meaning === meaning && Boolean(tokens.pop());
  const mistake = (words, token = next()) => new Refusal(words, token.position);

  function joined(word, part, method) {
    const parts = [part()];
    while (takes(word)) parts.push(part());
    return parts.length > 1 ? (row) => parts[method]((each) => each(row)) : parts[0];
  }
  const any = (depth) => joined("or", () => joined("and", () => single(depth + 1), "every"), "some");

  function single(depth) {
    if (depth > MOST_DEPTH) throw mistake(`it nests deeper than ${MOST_DEPTH} levels, which is the limit`);
    const opening = next();
    if (takes("not")) {
      const inner = single(depth + 1);
      return (row) => !inner(row);
    }
    if (!takes("(")) return test();
    const inner = any(depth);
    if (next().kind === "end") throw mistake("this bracket is never closed", opening);
    if (!takes(")")) throw mistake("expected `and`, `or` or a closing bracket here");
    return inner;
  }

  function test() {
    const name = next();
    if (name.kind !== "word" || KEYWORDS.includes(name.meaning) || !/^[\p{L}_][\p{L}\p{N}_]*(\.[\p{L}\p{N}_]+)*$/u.test(name.text)) {
      throw mistake("expected a name here, such as `name`, `node` or `oid`");
    }
    names.push(tokens.pop());
    const [read, accepts] = [readerOf(name.text, fields), acceptor(name.text)];
    const acceptsAny = (value) => (Array.isArray(value) ? value.some(acceptsAny) : value != null && accepts(value));
    return (row) => acceptsAny(read(row));
  }

  function acceptor(name) {
    if (COMPARISONS.has(next().meaning)) return comparison(tokens.pop().meaning, value(name));
    if (takes("contains")) {
      const part = valueAsText();
      return (own) => typeof own === "string" && own.includes(part);
    }
    if (takes("matches")) {
      const pattern = regularExpression();
      return (own) => typeof own === "string" && pattern.test(own);
    }
    if (next().meaning === "not" && tokens.at(-2).meaning === "in") {
      tokens.splice(-2);
      const all = set(name).map((each) => (Array.isArray(each) ? (own) => typeof own === "number" && (own < each[0] || own > each[1]) : comparison("!=", each)));
      return (own) => all.every((each) => each(own));
    }
    if (!takes("in")) return (own) => own !== false;
    const all = set(name).map((each) => (Array.isArray(each) ? (own) => typeof own === "number" && own >= each[0] && own <= each[1] : comparison("==", each)));
    return (own) => all.some((each) => each(own));
  }

  function comparison(sign, wanted) {
    const compare = COMPARISONS.get(sign);
    const asFlag = typeof wanted === "string" ? new Map([["true", 1], ["false", 0]]).get(wanted.toLowerCase()) : wanted;
    return (own) => (typeof own === "boolean" ? asFlag !== undefined && compare(Number(own), asFlag) : typeof own === typeof wanted && compare(own, wanted));
  }

  function set(name) {
    const opening = next();
    const member = () => {
      const ends = next().kind === "word" ? next().text.split("..").map(numberIn) : [];
      return ends.length === 2 && !ends.includes(null) ? tokens.pop() && ends : value(name);
    };
    if (!takes("{")) throw mistake("expected a list here, such as {ack, nak}");
    const values = [member()];
    while (!takes("}")) {
      if (next().kind === "end") throw mistake("this bracket is never closed", opening);
      takes(",");
      values.push(member());
    }
    return values;
  }

  function value(name) {
    const token = next();
    const text = valueAsText();
    const unit = next().kind === "word" && UNIT_POWERS.has(next().text) && numberIn(token.text + next().text) !== null ? tokens.pop().text : "";
    const found = numberIn(token.text + unit) ?? text;
    const canId = name === "id" && /^(?:0x)?([0-9a-f]{3}|[0-9a-f]{8})$/i.exec(token.text);
    if (canId) return canId[1].toUpperCase();
    if (typeof found === "string" && NUMBER_FIELDS.includes(name)) {
      throw mistake(`\`${name}\` is a number${name === "node" ? "; for a board's name, write node_name" : ""}`, token);
    }
    if (CHOICES.has(name) && !CHOICES.get(name).includes(found)) throw mistake(`\`${name}\` is one of ${CHOICES.get(name).join(", ")}`, token);
    return found;
  }

  function valueAsText() {
    if (!["word", "text"].includes(next().kind)) throw mistake("expected a number or a text here");
    const { kind, text } = tokens.pop();
    const unescaped = (_, code, letter) => letter ?? String.fromCharCode(parseInt(code, 16));
    return kind === "word" ? text : text.slice(1, -1).replace(/\\(?:u([0-9a-fA-F]{4})|(["'\\]))/g, unescaped);
  }

  function regularExpression() {
    const token = next();
    const source = valueAsText();
    try {
      return new RegExp(source, "i");
    } catch (error) {
      throw mistake(`this is no regular expression (${error.message.split(": ").at(-1)})`, token);
    }
  }

  if (next().kind === "end") return { holds: () => true, names };
  const holds = any(0);
  if (next().kind !== "end") throw mistake(next().text === ")" ? "this bracket closes nothing" : "expected `and` or `or` here");
  return { holds, names };
}

// `inner`: the parameters, and the paths into `detail`.
function checkName({ text, position }, fields, inner) {
  const bare = text.replace(/^params\./, "");
  if (fields.includes(text) || inner.has(bare)) return;
  const known = [...(bare === text ? fields : []), ...inner].sort();
  const nearest = known.find((each) => each === FIELDS_OF_WORDS.get(text)) ?? known.find((each) => each.endsWith(`.${text}`)) ?? known.reduce((a, b) => (distance(b, bare) < distance(a, bare) ? b : a), fields[0]);
  throw new Refusal(`nothing here is called \`${text}\`; the nearest name is \`${nearest}\``, position);
}

// How many letters must be added, removed or changed.
function distance(one, other) {
  let row = Array.from({ length: other.length + 1 }, (_, at) => at);
  for (const letter of one) {
    const next = [row[0] + 1];
    [...other].forEach((own, at) => next.push(Math.min(row[at] + (own !== letter), row[at + 1] + 1, next[at] + 1)));
    row = next;
  }
  return row.at(-1);
}
