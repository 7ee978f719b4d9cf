// Small helpers for the document. Text from a capture only ever becomes a text node.

const byId = (id) => document.getElementById(id);
const clamp = (value, least, most) => Math.max(least, Math.min(value, most));
const isPhone = () => matchMedia("(max-width: 899px)").matches;

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) made.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) made.setAttribute(name, value === true ? "" : value);
  }
  made.append(...children.flat().filter((each) => each != null && each !== false));
  return made;
}

// The first place in a sorted list whose value is at least this.
function firstAtLeast(values, wanted, valueOf = (each) => each) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (valueOf(values[middle]) < wanted) low = middle + 1;
    else high = middle;
  }
  return low;
}

// While the work runs, any number of calls make it run once more, and all wait for that. So slow answers never pile up.
let workUnderWay = 0;
function coalesced(work) {
  let [running, isWanted] = [null, false];
  async function run() {
    showBusy(1);
    try {
      await null; // so that the changes of one moment share a run
      while (isWanted) {
        isWanted = false;
        await work();
      }
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      tell(error.message);
    } finally {
      running = null;
      showBusy(-1);
    }
  }
  return () => {
    isWanted = true;
    return (running ??= run());
  };
}

function showBusy(change) {
  workUnderWay += change;
  byId("explorer").setAttribute("aria-busy", workUnderWay > 0);
}

function busily(work) {
  return async (...given) => {
    showBusy(1);
    try {
      return await work(...given);
    } finally {
      showBusy(-1);
    }
  };
}

// What a back end throws. In a filter, `position` is the place of the mistake.
class Refusal extends Error {
  constructor(reason, position = null) {
    super(reason);
    this.position = position;
  }
}

function tell(words) {
  const note = element("p", {}, words);
  byId("note").replaceChildren(note);
  setTimeout(() => note.remove(), 6000);
}

// `items` are headings, as text, or { label, act, isChecked }. One that can be checked leaves the menu open.
function openMenu(opener, items) {
  const menu = byId("menu");
  const entry = (item) => {
    const act = (event) => {
      if (item.isChecked === undefined) closeMenu();
      else event.currentTarget.setAttribute("aria-checked", (item.isChecked = !item.isChecked));
      item.act(item.isChecked);
    };
    const role = item.isChecked === undefined ? "menuitem" : "menuitemcheckbox";
    return element("button", { role, "aria-checked": item.isChecked?.toString(), onclick: act }, item.label);
  };
  menu.replaceChildren(...items.filter(Boolean).map((each) => (each.label ? entry(each) : element("p", {}, each))));
  menu.hidden = false;
  menu.opener = opener;
  const [box, own] = [opener.getBoundingClientRect(), menu.getBoundingClientRect()];
  const top = box.bottom + own.height < innerHeight ? box.bottom + 2 : box.top - own.height - 2;
  menu.style.top = `${clamp(top, 4, innerHeight - own.height - 4)}px`;
  menu.style.left = `${clamp(box.left, 4, innerWidth - own.width - 4)}px`;
  menu.querySelector("button")?.focus();
}

function closeMenu() {
  const menu = byId("menu");
  if (menu.hidden) return;
  if (menu.contains(document.activeElement)) menu.opener.focus();
  menu.hidden = true;
}

function startMenus() {
  addEventListener("pointerdown", (event) => byId("menu").contains(event.target) || closeMenu(), true);
  byId("menu").addEventListener("keydown", (event) => {
    const buttons = [...byId("menu").querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) buttons.at((buttons.indexOf(document.activeElement) + step) % buttons.length).focus();
    else if (event.key === "Escape" || event.key === "Tab") closeMenu();
    else return;
    event.preventDefault();
    event.stopPropagation();
  });
}

function download(url, name) {
  element("a", { href: url, download: name }).click();
}
