// The page of a submission: what the file holds and lacks, then every series of every target.

const ACCENT = "var(--accent)";
const SIZE_LEVELS = ["0.025", "0.25", "0.5", "0.75", "0.975"];
const words = (id) => id.replaceAll("_", " ");
const largest = (values) => values.indexOf(Math.max(...values));

function seriesView(target, at, large) {
  const y = unpack(target.reported, at);
  const forecast = range(5).map((level) => unpack(target.quantiles, at, level));
  const origin = target.past.at(-1);
  const tips = [
    ...target.ahead.map((day, i) => [day, `${fullDate(day)}\nMedian ${amount(forecast[2][i])}\n95%: ${amount(forecast[0][i])} to ${amount(forecast[4][i])}`]),
    ...target.past.map((day, i) => [day, `${fullDate(day)}\nReported ${amount(y[i])}`]),
  ];
  const picture = chart({
    label: target.name, height: large ? 240 : 110, counts: true, guides: [[origin, null, origin, null]],
    x: [target.past.at(large ? 0 : -Math.min(target.past.length, 16)), Math.max(origin, target.ahead.at(-1))],
    layers: [{ kind: "dots", x: target.past, y, colour: "var(--data)", size: large ? 4 : 3 }, ...fan(target.ahead, forecast, ACCENT)],
    tips: large ? tips : null,
  });
  return [`${amount(forecast[2].at(-1))} by ${shortDate(target.ahead.at(-1))}`, picture];
}

function peakWeekView(target, at, large) {
  const x = target.ids.map((id) => Date.parse(id) / 864e5);
  const listed = unpack(target.values, at, 0);
  const y = target.type === "cdf" ? listed.map((p, i) => p - (listed[i - 1] ?? 0)) : listed;
  const picture = chart({
    label: target.name, height: large ? 240 : 110, x: [x[0], x.at(-1)], counts: true, format: percent,
    layers: [{ kind: "band", x, lower: x.map(() => 0), upper: y, colour: faded(ACCENT, 28) }, { kind: "line", x, y, colour: ACCENT }],
    tips: large ? x.map((day, i) => [day, `${fullDate(day)}\n${chance(y[i])}`]) : null,
  });
  return [`Likeliest ${shortDate(x[largest(y)])}, ${chance(Math.max(...y))}`, picture];
}

function peakSizeView(target, at) {
  const values = unpack(target.values, at, 0);
  const usual = range(values.length).filter((i) => target.type === "quantile" && SIZE_LEVELS.includes(target.ids[i]));
  const rows = (usual.length ? usual : range(values.length)).map((i) => [target.ids[i], amount(values[i])]);
  return ["", table([target.type === "quantile" ? "Quantile" : target.type, "Value"], rows)];
}

function categoryView(target, at, large) {
  const chances = target.horizons.map((_, step) => unpack(target.values, at, step));
  if (large) {
    const rows = target.ids.map((id, i) => [words(id), ...chances.map((p) => chance(p[i]))]);
    return ["", table(["Horizon", ...target.horizons.map(String)], rows)];
  }
  const rows = chances.map((p, step) => [String(target.horizons[step]), `${words(target.ids[largest(p)] ?? "")} ${chance(Math.max(...p))}`]);
  return ["", table(["Horizon", "Likeliest"], rows)];
}

const VIEWS = { series: seriesView, categories: categoryView, "peak week": peakWeekView, "peak size": peakSizeView };
const shown = (target, row, large) => VIEWS[target.role](target, target.rows[row], large);

function detail(row) {
  return pairs(data.targets.filter((target) => target.rows[row] >= 0).map((target) => {
    const [caption, picture] = shown(target, row, true);
    return card(target.name, caption && note(caption), picture,
      target.role === "series" && legend([["Reported", "var(--data)"], ...fanLegend(ACCENT)]));
  }));
}

const seriesFirst = [...data.targets].sort((a, b) => (b.role === "series") - (a.role === "series"));
const { section } = gallery({
  title: "Every series",
  explanation: "Open one to see all its targets.",
  menus: [
    ["target", "Target", alone ? [["", data.targets[0]]] : seriesFirst.map((target) => [target.name, target])],
    ["order", "Order", [["By name", byName]]],
  ],
  tile(row, { target }) {
    const [caption, picture] = target.rows[row] < 0 ? ["Not in the file", null] : shown(target, row, false);
    return { caption, picture };
  },
  detail,
});

fill(main, {}, [
  data.warnings.map((text) => html("p", { class: "warning" }, text)),
  card("In the file", table(["Target", "Series", "Horizons", "Output types", "Rows", "From"], data.contents)),
  data.left_out.length > 0 && cards(card("Left out", data.left_out.map((text) => note(text)))),
  section,
]);
