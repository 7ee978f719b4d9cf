// The back end of `klipsniff view`: web/server.py answers.

const backend = (() => {
  const token = new URLSearchParams(location.search).get("token");
  const urlOf = (path, values, more = []) => `api/${path}?${new URLSearchParams([...Object.entries(values), ...more, ["token", token]])}`;

  async function ask(path, values = {}, more = []) {
    const response = await fetch(urlOf(path, values, more)).catch(() => null);
    if (!response || response.status === 403) throw new Refusal("klipsniff view has stopped. Start it again, and open its new address.");
    if (response.ok) return response.json();
    const { reason, position } = await response.json().catch(() => ({ reason: `klipsniff could not answer (${response.status}).` }));
    throw new Refusal(reason, position);
  }

  return {
    state: () => ask("state"),
    rows: (list, filter, start, count) => ask("rows", { list, filter, start, count }),
    position: async (list, filter, field, value) => (await ask("position", { list, filter, field, value })).position,
    near: (list, filter, key, count) => ask("near", { list, filter, key, count }),
    detail: (key) => ask("detail", { key }),
    names: (list) => ask("names", { list }),
    series: (titles, start, end, width) => ask("series", { start, end, width }, titles.map((each) => ["lane", each])),
    field: (name, filter, start, end, width) => ask("field", { name, filter, start, end, width }),
    save: (format, list, filter, span) => download(urlOf("save", { format, list, filter, ...(span && { start: span[0], end: span[1] }) }), ""),
  };
})();
