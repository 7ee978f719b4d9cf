// The selected row: its fields as a tree, and its bytes in their frames. Pointing at either lights the other.

const FACTS = {
  messages: ["time", "node_name", "node", "kind", "object_name", "object", "signal_value", "lead_time", "round_trip", "reply_time", "retransmit", "recovered", "inferred"],
  frames: ["time", "id", "length", "class", "node_name", "node", "direction"],
};

const panes = {
  row: null,
  items: [], // of the tree, each with its node and its field

  start() {
    byId("close-panes").onclick = () => {
      changeView({ key: null });
      byId("scroller").focus();
    };
    byId("tree").addEventListener("keydown", panes.onKey);
    for (const id of ["tree", "bytes"]) byId(id).addEventListener("pointerleave", () => panes.light(panes.focused()));
  },

  show(row) {
    panes.row = row;
    byId("panes").hidden = !row;
    if (row) panes.load();
    else byId("panes").classList.remove("is-open");
  },

  load: coalesced(async () => {
    const [row, from] = [panes.row, view.list];
    if (!row) return;
    const [message, detail] = from === "frames" ? await messageOfFrame(row) : from === "messages" ? [row, await backend.detail(row.key)] : [null, {}];
    if (row !== panes.row) return;
    panes.detail = detail;
    byId("panes").classList.toggle("no-bytes", !detail.frames);
    byId("pane-title").textContent = { messages: row.name ?? row.kind, frames: `Frame at line ${row.line}`, log: `Line ${row.line}` }[from];
    panes.drawTree(row, from, message, detail);
    panes.drawBytes(detail, from === "frames" ? row.line : null, message?.recovered);
    const button = (label, act) => element("button", { onclick: act }, label);
    const links = from === "frames" && message ? [button("Its message", () => goToRow("messages", "key", message.key))] : [];
    if (from === "messages" && detail.frames) links.push(button("Its frames", () => goToRow("frames", "line", detail.frames[0].line)));
    if (from === "messages" && !scene.hasCapture && scene.lists.includes("log")) links.push(button("Its line in the log", () => goToRow("log", "line", row.line)));
    const related = from === "messages" ? await linksOf(row) : [];
    if (row === panes.row) byId("links").replaceChildren(...related.map(([label, target]) => button(label, () => goToRow("messages", "key", target.key))), ...links);
  }),

  drawTree(row, from, message, detail) {
    panes.items = [];
    const plain = (name, value, filter = name, remark = "") => ({ name, value, filter, remark, children: [], list: from });
    const remarkOn = (name) => (name === "signal_value" ? row.signal_unit ?? "" : /_(time|trip)$/.test(name) ? `${row[name] < 0 ? "−" : ""}${durationText(Math.abs(row[name]))}` : "");
    const facts = (FACTS[from] ?? []).filter((name) => row[name] != null && row[name] !== false).map((name) => plain(name, row[name], name, remarkOn(name)));
    const leaves = (name, value) => (value && typeof value === "object" ? Object.entries(value).flatMap(([key, inner]) => leaves(Array.isArray(value) ? name : `${name}.${key}`, inner)) : value == null ? [] : [plain(name, value)]);
    const meaning = leaves("detail", row.detail).filter((each) => !detail.fields || !each.name.startsWith("detail.fields."));
    const params = Object.entries(row.params ?? {}).map(([name, value]) => plain(name, value, LIST_FIELDS.messages.includes(name) ? `params.${name}` : name));
    const group = (name, children, more = {}) => ({ name, value: null, children, ...more });
    const isOther = (each) => from === "messages" && each.name === "message" && each.start !== detail.own;
    const closed = (each) => ({ isClosed: true, remark: each.children.slice(1).map(({ name, value }) => `${name}=${value}`).join(" ") });
    const content = detail.fields?.map((each) => ({ ...each, ...((isOther(each) || (from === "frames" && each.name === "message")) && closed(each)) }));
    const tree = [
      content ? group(message.block ? `Block ${message.block}` : "Frame", content, { start: 0, stop: detail.places.length, remark: `${boardText(message)}, ${detail.places.length} bytes` }) : group(row.name, params),
      group(from === "frames" ? "About this frame" : "About this row", [...facts, ...meaning]),
    ];
    const nodes = from === "log" ? [element("pre", {}, row.text)] : tree.filter((each) => each.children.length).map((each) => panes.branch(each, 0, null));
    byId("tree").replaceChildren(...nodes);
    const own = panes.items.find(({ field }) => field.name === "message" && field.start === detail.own && from === "messages") ?? panes.items[0];
    own?.node.setAttribute("tabindex", 0);
    panes.own = own?.field.name === "message" ? own : null;
    byId("tree").scrollTop = 0;
    if (own) byId("tree").scrollTop = own.node.offsetTop - 4 - 2 * own.node.offsetHeight;
  },

  branch(field, depth, message) {
    message = field.name === "message" ? field.value : message;
    const isMessage = field.name === "message";
    const value = field.value === null || isMessage ? null : element("span", { class: "value" }, valueText(field.value));
    const twisty = element("span", { class: "twisty", onclick: (event) => (event.stopPropagation(), panes.toggle(item)) });
    const node = element("div", { role: "treeitem", tabindex: -1, style: `--depth: ${depth}`, class: field.filter ? "acts" : null }, twisty, element(isMessage ? "b" : "span", {}, isMessage ? field.value : field.name), value, element("small", {}, field.remark ?? ""));
    const item = { node, field, message, depth };
    panes.items.push(item);
    if (field.children.length) node.setAttribute("aria-expanded", !field.isClosed);
    node.onpointerenter = node.onfocus = () => panes.light(item);
    node.onclick = () => panes.activate(item);
    return element("div", { role: "none" }, node, field.children.length > 0 && element("div", { role: "group" }, field.children.map((each) => panes.branch(each, depth + 1, message))));
  },

  drawBytes({ frames = [], places = [], hidden = [] }, selectedLine, wasRepaired) {
    const numbers = new Map(places.map((place, at) => [place.join(), at]));
    const byte = (frame, hex, offset) => {
      const at = numbers.get(`${frame.line},${offset}`);
      const isHidden = hidden.some(([start, stop]) => at >= start && at < stop);
      const made = element("span", { class: at === undefined ? "byte other" : "byte", "data-at": at, title: at === undefined ? "Of another block" : isHidden ? "Hidden: it could be private" : null }, isHidden ? "··" : hex);
      const owner = () => panes.items.filter(({ field, node }) => field.start <= at && at < field.stop && !field.filter?.startsWith("detail.fields") && node).reduce((a, b) => (b.depth > a.depth ? b : a));
      if (at !== undefined) made.onpointerenter = () => panes.light(owner(), true);
      if (at !== undefined) made.onclick = () => panes.reveal(owner());
      return made;
    };
    const line = (frame) => element("div", { class: frame.line === selectedLine ? "frame chosen" : "frame" },
      element("span", { class: "where" }, `line ${frame.line}`), element("span", { class: "where" }, frame.id),
      element("span", {}, (frame.data.match(/../g) ?? []).map((hex, offset) => byte(frame, hex, offset))));
    byId("bytes").replaceChildren(...frames.map(line), element("p", { id: "pointed" }), wasRepaired ? element("p", {}, "Frames arrived in the wrong order here, and are shown so. klipsniff put their bytes right.") : "");
    panes.light(panes.own);
    byId("bytes").scrollTop = 0;
    const first = byId("bytes").querySelector(".chosen, .lit");
    if (first) byId("bytes").scrollTop = first.offsetTop - 30;
  },

  focused: () => panes.items.find((each) => each.node === document.activeElement) ?? panes.own,

  light(item, isFromBytes = false) {
    const { start, stop } = item?.field ?? {};
    for (const each of byId("bytes").querySelectorAll("[data-at]")) each.classList.toggle("lit", each.dataset.at >= start && each.dataset.at < stop);
    // Where a field is folded away, the branch that holds it lights up.
    let shown = item;
    while (shown && !shown.node.offsetParent) shown = panes.parentOf(shown);
    for (const each of panes.items) each.node.classList.toggle("lit", each === shown);
    const words = isFromBytes && [item.message, item.field.name, item.field.value !== null && `= ${valueText(item.field.value)}`].filter(Boolean).join(" ");
    if (byId("pointed")) byId("pointed").textContent = words || "";
  },

  parentOf: (item) => panes.items.slice(0, panes.items.indexOf(item)).findLast((each) => each.depth < item.depth),

  reveal(item) {
    for (let above = item; (above = panes.parentOf(above)); ) above.node.setAttribute("aria-expanded", true);
    panes.focus(item);
  },

  focus(item) {
    for (const each of item ? panes.items : []) each.node.setAttribute("tabindex", each === item ? 0 : -1);
    item?.node.focus();
  },

  toggle({ node }, isOpen = node.getAttribute("aria-expanded") === "false") {
    if (node.hasAttribute("aria-expanded")) node.setAttribute("aria-expanded", isOpen);
  },

  activate(item) {
    panes.focus(item);
    const { filter: name, value, list: target = "messages" } = item.field;
    if (!name || value === null) return panes.toggle(item);
    const [test, present] = [`${name} == ${literal(value)}`, view.filters[target]];
    const filterBy = (text) => () => filterBar.apply(text, target);
    const isParam = item.message && name !== "name" && !name.startsWith("detail.");
    const ofWhich = isParam ? `name == ${literal(item.message)}` : name === "signal_value" ? `object_name == ${literal(panes.row.object_name)}` : "";
    const canPlot = target === "messages" && typeof value === "number" && name !== "time" && scene.axis.unit === "seconds" && isOnAxis("messages");
    openMenu(item.node, [
      { label: `Show only ${test}`, act: filterBy(test) },
      present && { label: "Add this to the filter", act: filterBy(`${/\bor\b|\|\|/.test(present) ? `(${present})` : present} and ${test}`) },
      { label: "Hide these rows", act: filterBy(`${present ? `(${present}) and ` : ""}not (${test})`) },
      target === "messages" && !view.columns.includes(name) && { label: `Add ${name} as a column`, act: () => changeView({ columns: [...view.columns, name] }, "columns") },
      canPlot && { label: `Plot ${name} as a lane`, act: () => lanes.toggle(`field ${name} ${ofWhich}`.trim(), true) },
    ]);
  },

  onKey(event) {
    const visible = panes.items.filter((each) => each.node.offsetParent);
    const item = visible.find((each) => each.node === document.activeElement);
    const act = item && {
      ArrowDown: () => panes.focus(visible[visible.indexOf(item) + 1]),
      ArrowUp: () => panes.focus(visible[visible.indexOf(item) - 1]),
      ArrowRight: () => panes.toggle(item, true),
      ArrowLeft: () => (item.node.getAttribute("aria-expanded") === "true" ? panes.toggle(item, false) : panes.focus(panes.parentOf(item))),
      Enter: () => panes.activate(item),
      Escape: () => byId("scroller").focus(),
    }[event.key];
    if (act) event.preventDefault();
    act?.();
  },
};
