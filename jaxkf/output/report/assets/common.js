// The page's data, and small tools for building elements and formatting numbers.
// Text from the data only ever enters the page as text nodes or attribute values.

const data = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const range = (length) => Array.from({ length }, (_, index) => index);
const known = Number.isFinite;
const seriesColour = (index) => `var(--c${index % 8})`;

function fill(node, properties, children) {
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else node.setAttribute(key, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === ""));
  return node;
}

const html = (tag, properties = {}, ...children) =>
  fill(document.createElement(tag), properties, children);
const svg = (tag, properties = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), properties, children);
const note = (...text) => html("p", { class: "note" }, text);
const card = (title, ...body) => html("section", { class: "card" }, html("h3", {}, title), body);
const cards = (...body) => html("div", { class: "cards" }, body);
const pairs = (...body) => html("div", { class: "cards pairs" }, body);
const swatch = (colour) => html("i", { class: "swatch", style: `--fill: ${colour}` });
const faded = (colour, percent) => `color-mix(in srgb, ${colour} ${percent}%, transparent)`;

const guessed = () => data.guesses.map((text) => html("p", { class: "warning guess" }, text));

function legend(entries) {
  const items = entries.filter(Boolean).map(([label, colour]) => html("span", {}, swatch(colour), label));
  return html("div", { class: "legend" }, items);
}

function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, rows.map((cells) => row("td", cells)));
  const head = html("thead", {}, row("th", headings));
  return html("div", { class: "scroll", tabindex: 0 }, html("table", {}, head, body));
}

function folded(title, sentences) {
  if (!sentences.length) return null;
  const list = html("ul", {}, sentences.map((sentence) => html("li", {}, sentence)));
  return html("details", { class: "card" }, html("summary", {}, `${title} (${sentences.length})`), list);
}

// The numbers at `indices` of a packed float32 array, which is decoded when first used.
function unpack(packed, ...indices) {
  if (!packed.numbers) {
    const text = atob(packed.base64);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    packed.numbers = new Float32Array(bytes.buffer);
  }
  let start = 0;
  let size = packed.numbers.length;
  indices.forEach((index, axis) => {
    size /= packed.shape[axis];
    start += index * size;
  });
  return Array.from(packed.numbers.subarray(start, start + size));
}

// Dates are days since 1970.
const MONTH = 30; // The step that stands for calendar months, each dated by its last day.
const toDate = (day) => new Date(day * 864e5);
const stepped = (day, step, periods) => (step === MONTH
  ? Date.UTC(toDate(day).getUTCFullYear(), toDate(day).getUTCMonth() + periods + 1, 0) / 864e5
  : day + step * periods);
const daysEnding = (last, step, count) => range(count).map((i) => stepped(last, step, i + 1 - count));
const daysAfter = (origin, step, count) => range(count).map((i) => stepped(origin, step, i + 1));

function dateFormat(parts) {
  const format = new Intl.DateTimeFormat("en-US", { timeZone: "UTC", ...parts });
  return (day) => format.format(toDate(day));
}

function numberFormat(options) {
  const format = new Intl.NumberFormat("en-US", options);
  return (value) => (known(value) ? format.format(value).replace("-", "−") : "–");
}

const fullDate = dateFormat({ day: "numeric", month: "short", year: "numeric" });
const shortDate = dateFormat({ day: "numeric", month: "short" });
const monthDate = dateFormat({ month: "short", year: "numeric" });
const whole = numberFormat({ maximumFractionDigits: 0 });
const tenths = numberFormat({ maximumFractionDigits: 1 });
const significant = numberFormat({ maximumSignificantDigits: 3 });
const compact = numberFormat({ notation: "compact", maximumSignificantDigits: 4 });
const ratio = numberFormat({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const percent = numberFormat({ style: "percent" });
const signedPercent = numberFormat({ style: "percent", signDisplay: "exceptZero" });
const chance = (p) => (p > 0.99 ? ">99%" : p < 0.01 ? "<1%" : percent(p));

// A value of the page's own measure.
function count(value) {
  if (data.kind === "percentage" && known(value)) return `${amount(value)}%`;
  if ((data.kind ?? "count") !== "count" || Math.abs(value) < 1) return amount(value);
  return Math.abs(value) >= 10 ? whole(value) : tenths(value);
}

function amount(value) {
  const size = Math.abs(value);
  if (known(value) && size > 0 && (size < 1e-4 || size >= 1e12)) return value.toExponential(1);
  return size >= 100 ? whole(value) : significant(value);
}
