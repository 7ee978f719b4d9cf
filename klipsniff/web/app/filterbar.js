// The filter's input: it completes names and values, and points at a mistake.

const MOST_SUGGESTIONS = 40;
const EXAMPLES = {
  messages: "name == queue_step and lead_time < 50ms",
  frames: "node == 5 and length < 8",
  log: 'text contains "shutdown"',
};

// The words of the page's own marks.
const MARK_FILTERS = new Map([["late", "lead_time < 0"], ["resent", "retransmit"], ["repaired", "recovered"], ["damaged", "kind == invalid"], ["nak", "kind == nak"], ["error", "kind == error"]]);

// Plain words are no filter, but it is clear what they ask for.
function searchFor(words, target) {
  if (target === "messages" && MARK_FILTERS.has(words)) return MARK_FILTERS.get(words);
  const fields = { messages: words.includes(" ") ? ["static_string_id"] : ["name", "object_name", "node_name"], frames: ["id", "data"], log: ["text"] }[target];
  return fields.map((name) => `${name} matches ${JSON.stringify(words)}`).join(" or ");
}

const filterBar = {
  names: new Map(), // by list: a promise of them
  suggestions: [],
  active: -1,

  start() {
    const input = byId("filter");
    onViewChange(["list", "filters"], filterBar.draw);
    input.addEventListener("input", () => (filterBar.showMistake(null), filterBar.suggest()));
    input.addEventListener("focus", () => input.value || filterBar.suggest());
    input.addEventListener("blur", () => filterBar.offer([]));
    input.addEventListener("keydown", filterBar.onKey);
    byId("suggestions").addEventListener("pointerdown", (event) => event.preventDefault()); // the input keeps the focus
    byId("filter-form").onsubmit = (event) => (event.preventDefault(), filterBar.apply(input.value));
    byId("clear-filter").onclick = () => (filterBar.apply(""), byId("scroller").focus());
    filterBar.draw();
  },

  draw() {
    Object.assign(byId("filter"), { value: currentFilter(), placeholder: `Filter, such as: ${EXAMPLES[view.list]}` });
    byId("filter-form").classList.toggle("is-set", Boolean(currentFilter()));
    filterBar.showMistake(null);
    const tab = (name) => element("button", { "aria-pressed": String(name === view.list), onclick: () => changeView({ list: name, key: null }, "list") }, name[0].toUpperCase() + name.slice(1));
    const focused = [...byId("lists").children].indexOf(document.activeElement);
    byId("lists").replaceChildren(...scene.lists.map(tab));
    byId("lists").children[focused]?.focus();
  },

  // A filter with a mistake leaves the list as it was.
  async apply(text, target = view.list) {
    text = text.trim();
    filterBar.offer([]);
    showBusy(1);
    try {
      await backend.rows(target, text, 0, 0).catch(async (mistake) => {
        const search = /^[\w ]+$/.test(text) && searchFor(text, target);
        const found = search && (await backend.rows(target, search, 0, 0).catch(() => null));
        if (!found?.stop && !(found && MARK_FILTERS.has(text))) throw mistake;
        text = search;
      });
      if (document.activeElement === byId("filter")) byId("scroller").focus();
      changeView({ list: target, filters: withFilter(target, text), ...(target !== view.list && { key: null }) }, "filter");
      filterBar.draw();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      byId("filter").value = text;
      filterBar.showMistake(error);
    } finally {
      showBusy(-1);
    }
  },

  showMistake(mistake) {
    const input = byId("filter");
    input.setAttribute("aria-invalid", Boolean(mistake));
    byId("mistake").hidden = !mistake;
    if (!mistake) return;
    const text = input.value.padEnd(mistake.position + 1);
    const [, wrong, rest] = /^([\w.]+|.)(.*)$/s.exec(text.slice(mistake.position ?? 0));
    const reason = mistake.message.replace(/\. `klipsniff fields`.*/, "").split("`").map((part, at) => (at % 2 ? element("code", {}, part) : part));
    byId("mistake").replaceChildren(mistake.position === null ? "" : element("code", {}, text.slice(0, mistake.position), element("mark", {}, wrong), rest), element("span", {}, reason));
  },

  async suggest() {
    const input = byId("filter");
    if (!filterBar.names.has(view.list) || (scene.progress !== null && !input.value)) filterBar.names.set(view.list, backend.names(view.list).catch(() => []));
    const names = await filterBar.names.get(view.list);
    const before = input.value.slice(0, input.selectionStart);
    const typed = /"[^"]*$/.test(before.replace(/"(?:[^"\\]|\\.)*"/g, "")) ? /"[^"]*$/.exec(before)[0] : /[\w.]*$/.exec(before)[0];
    const wanted = typed.replace('"', "").toLowerCase();
    const all = filterBar.choicesAfter(before.slice(0, before.length - typed.length), names).filter(({ text }) => text !== typed && text.toLowerCase().includes(wanted));
    const begins = ({ text }) => text.replace('"', "").toLowerCase().startsWith(wanted);
    filterBar.typed = typed;
    if (document.activeElement === input) filterBar.offer([...all.filter(begins), ...all.filter((each) => !begins(each))].slice(0, MOST_SUGGESTIONS));
  },

  choicesAfter(text, names) {
    let tokens;
    try {
      tokens = tokensOf(text).slice(0, -1);
    } catch {
      return [];
    }
    const meanings = tokens.map((each) => each.meaning);
    const start = meanings.findLastIndex((each, at) => ["and", "or", "("].includes(each) || (each === "not" && (!at || ["and", "or", "(", "not"].includes(meanings[at - 1])))) + 1;
    const [name, ...rest] = tokens.slice(start);
    const known = names.find((each) => each.name === name?.text);
    const plain = (...texts) => texts.map((each) => ({ text: each }));
    if (!name) return names.map((each) => ({ text: each.name, hint: each.unit ? `${each.type} (${each.unit})` : each.type }));
    if (!rest.length) return known?.type === "flag" ? plain("and", "or") : plain("==", "!=", ...(known?.type === "number" ? ["<", "<=", ">", ">="] : ["contains", "matches"]), "in {");
    const last = rest.at(-1).meaning;
    const wantsValue = COMPARISONS.has(last) || ["{", ","].includes(last);
    if (wantsValue) return known?.type === "text" ? plain(...(CHOICES.get(known.name) ?? [...known.values].sort()).map(literal)) : [];
    return /\s$/.test(text) && !["contains", "matches", "in"].includes(last) && meanings.lastIndexOf("{") <= meanings.lastIndexOf("}") ? plain("and", "or") : [];
  },

  offer(suggestions, active = -1) {
    Object.assign(filterBar, { suggestions, active });
    const option = (each, at) => element("li", { role: "option", id: `suggestion-${at}`, "aria-selected": String(at === active), onclick: () => filterBar.accept(each) }, each.text, element("small", {}, each.hint));
    byId("suggestions").replaceChildren(...suggestions.map(option));
    byId("suggestions").hidden = !suggestions.length;
    byId("suggestions").children[active]?.scrollIntoView({ block: "nearest" });
    byId("filter").setAttribute("aria-expanded", suggestions.length > 0);
    byId("filter").setAttribute("aria-activedescendant", active < 0 ? "" : `suggestion-${active}`);
  },

  accept({ text }) {
    const input = byId("filter");
    input.setRangeText(text.endsWith("{") ? text : `${text} `, input.selectionStart - filterBar.typed.length, input.selectionStart, "end");
    filterBar.suggest();
  },

  onKey(event) {
    const { suggestions, active, typed } = filterBar;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && suggestions.length) filterBar.offer(suggestions, (Math.max(active, -step < 0 ? -1 : 0) + step + suggestions.length) % suggestions.length);
    else if (step > 0) filterBar.suggest();
    else if (event.key === "Enter" && active >= 0) filterBar.accept(suggestions[active]);
    else if (event.key === "Tab" && !event.shiftKey && suggestions.length && (typed || active >= 0)) filterBar.accept(suggestions[Math.max(active, 0)]);
    else if (event.key === "Escape") suggestions.length ? filterBar.offer([]) : byId("scroller").focus();
    else return;
    event.preventDefault();
    event.stopPropagation();
  },
};
