// Small multiples of every location, a page at a time, and a dialog for one location.
// A lone location is shown in full on the page itself.

const PAGE_SIZE = 60;
const alone = data.locations.length === 1;
const SCALES = [["Linear scale", false], ["Log scale", true]];
const searchable = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const collator = new Intl.Collator("en", { numeric: true });
const byName = (a, b) => collator.compare(data.locations[a], data.locations[b]);

// Largest first, and locations without a value last.
function descending(value) {
  const key = (row) => (known(value(row)) ? value(row) : -Number.MAX_VALUE);
  return (a, b) => key(b) - key(a);
}

// `menus` are [key in the view, label, [[option's label, value], ...], also in the dialog?], and
// include "order" (a comparison of rows) and optionally "keep" (a test of a row). `tile` and
// `detail` take a row and the view. Returns the section, and a function that opens a location.
function gallery({ title, explanation, menus, tile, detail }) {
  const view = Object.fromEntries(menus.map(([key, , options]) => [key, options[0][1]]));
  const names = data.locations.map(searchable);
  const tiles = html("div", { class: "tiles" });
  const tally = html("p", { class: "note", role: "status" });
  const more = html("button", { class: "control more", onclick: showMore }, "Show more");
  const search = html("input", {
    class: "control", type: "search", placeholder: "Find a location", "aria-label": "Find a location",
    oninput: refresh,
  });
  const dialog = html("dialog", {
    "aria-labelledby": "location-name",
    onclick: (event) => event.target === dialog && dialog.close(),
  });
  const selects = [];
  let rows = [];
  let opened = null;

  function menu([key, label, options]) {
    if (options.length < 2) return null;
    const select = html("select", { class: "control", "aria-label": label },
      options.map(([text]) => html("option", {}, text)));
    select.onchange = () => {
      view[key] = options[select.selectedIndex][1];
      for (const [otherKey, other] of selects) if (otherKey === key) other.selectedIndex = select.selectedIndex;
      if (!alone) refresh();
      if (alone || dialog.open) open(opened);
    };
    selects.push([key, select]);
    return select;
  }

  function refresh() {
    const wanted = searchable(search.value.trim());
    rows = range(names.length)
      .filter((row) => names[row].includes(wanted) && (view.keep?.(row) ?? true))
      .sort((a, b) => view.order(a, b, view));
    tiles.replaceChildren();
    showMore();
  }

  function showMore() {
    const first = tiles.childElementCount;
    for (const row of rows.slice(first, first + PAGE_SIZE)) {
      const { badge, caption, picture } = tile(row, view);
      const name = html("span", { class: "name", title: data.locations[row] }, data.locations[row]);
      tiles.append(html("button", { class: "card tile", onclick: () => open(row) },
        html("span", { class: "tile-head" }, name, badge),
        html("span", { class: "note name" }, caption),
        picture));
    }
    more.hidden = tiles.childElementCount === rows.length;
    tally.textContent = rows.length
      ? `Showing ${whole(tiles.childElementCount)} of ${whole(rows.length)}. ${explanation}`
      : "No location matches.";
  }

  const neighbour = (step) => (rows.includes(opened) ? rows[rows.indexOf(opened) + step] : undefined);
  const action = (symbol, label, onclick) => html("button", { class: "control", "aria-label": label, onclick }, symbol);
  const previous = action("←", "Previous location", () => open(neighbour(-1)));
  const next = action("→", "Next location", () => open(neighbour(1)));
  const close = fill(action("Close", "Close", () => dialog.close()), { autofocus: "" }, []);
  const heading = html("h2", { id: "location-name" });
  const body = html("div");
  const sheet = [html("div", { class: "controls" }, menus.filter((m) => m[3]).map(menu)), body];

  function open(row) {
    opened = row;
    heading.textContent = data.locations[row];
    previous.disabled = neighbour(-1) === undefined;
    next.disabled = neighbour(1) === undefined;
    body.replaceChildren(html("div", {}, detail(row, view)));
    if (alone || dialog.open) return;
    dialog.showModal();
    dialog.scrollTop = 0;
  }

  if (alone) {
    open(0);
    return { section: html("section", {}, sheet), open };
  }
  dialog.append(
    html("div", { class: "dialog-head" }, heading, previous, next, close),
    html("div", { class: "dialog-body" }, sheet));
  const controls = html("div", { class: "controls" }, search, menus.map(menu));
  refresh();
  const section = html("section", { class: "gallery" }, html("h2", {}, title), controls, tally, tiles, more, dialog);
  return { section, open };
}

// The states, roughly where they lie.
const MAP = [
  "-- -- -- -- -- -- -- -- -- -- ME",
  "AK -- -- -- -- WI -- -- -- VT NH",
  "WA ID MT ND MN IL MI -- NY MA --",
  "OR NV WY SD IA IN OH PA NJ CT RI",
  "CA UT CO NE MO KY WV VA MD DE --",
  "-- AZ NM KS AR TN NC SC DC -- --",
  "HI -- -- OK LA MS AL GA -- -- --",
  "GU MP AS TX -- -- -- -- FL PR VI",
].flatMap((line) => line.split(" "));

// `direction` gives a row's CSS class, and `labels` each class's text.
function shares(direction, labels) {
  const groups = Object.keys(labels)
    .map((key) => [key, range(data.locations.length).filter((row) => direction(row) === key).length])
    .filter(([, size]) => size);
  return [
    html("div", { class: "shares" }, groups.map(([key, size]) => html("span", { class: key, style: `flex: ${size}` }))),
    html("div", { class: "legend" }, groups.map(([key, size]) =>
      html("span", { class: key }, html("i", { class: "swatch" }), `${labels[key]} `, html("b", {}, whole(size))))),
  ];
}

function stateMap(direction, labels, open) {
  if (!data.postal_codes) return null;
  return card("By state", html("div", { class: "map" }, MAP.map((code) => {
    const row = data.postal_codes.indexOf(code);
    if (row < 0) return html("span");
    const label = `${data.locations[row]}: ${labels[direction(row)].toLowerCase()}`;
    return html("button", { class: direction(row), title: label, "aria-label": label, onclick: () => open(row) }, code);
  })));
}
