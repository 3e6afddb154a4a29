// The page of a backtest: skill against the baseline, calibration, then past forecasts.

const PARTS = [["underprediction", "Too low"], ["dispersion", "Spread"], ["overprediction", "Too high"]];
const modelLegend = () => legend(data.models.map((model, index) => [model.name, seriesColour(index)]));
const eachModel = (layers) => data.models.flatMap((model, index) => layers(model, seriesColour(index)));
const dotted = (x, y, colour) => [{ kind: "line", x, y, colour }, { kind: "dots", x, y, colour, size: x.length > 30 ? 3 : 6 }];
const tipOf = (title, value) => [title, ...data.models.map((model) => `${model.name} ${value(model)}`)].join("\n");

function scoreTable(scoresOf) {
  const headings = ["Model", "Relative WIS", "On log scale", "50% coverage", "95% coverage", "WIS", "Absolute error"];
  return table(headings, data.models.map((model, index) => {
    const score = scoresOf(model);
    return [
      [swatch(seriesColour(index)), model.name], html("b", {}, ratio(score("relative_wis"))), ratio(score("log_relative_wis")),
      percent(score("coverage_50")), percent(score("coverage_95")), count(score("wis") ?? NaN), count(score("absolute_error") ?? NaN),
    ];
  }));
}

function skillChart(label, x, key, name, options) {
  const margin = Math.max((x.at(-1) - x[0]) * 0.03, 0.3);
  return card(label, chart({
    label, height: 210, x: [x[0] - margin, x.at(-1) + margin], include: [0.9, 1.1], guides: [[null, 1, null, 1]],
    layers: eachModel((model, colour) => dotted(x, model[key], colour)),
    tips: x.map((at, i) => [at, tipOf(name(at), (model) => ratio(model[key][i]))]),
    ...options,
  }), modelLegend());
}

function calibration() {
  const x = data.nominal;
  return card("Calibration: how often each interval held the truth", chart({
    label: "Calibration", height: 210, x: [0, 1], y: [0, 1], format: percent, guides: [[0, 0, 1, 1]],
    xTicks: [0, 0.25, 0.5, 0.75, 1].map((tick) => [tick, percent(tick)]),
    layers: eachModel((model, colour) => dotted(x, model.coverage, colour)),
    tips: x.map((at, i) => [at, tipOf(`${percent(at)} interval`, (model) => percent(model.coverage[i]))]),
  }), note("Below the diagonal, intervals are too narrow. Above it, too wide."));
}

function scoreParts() {
  const worst = Math.max(...data.models.map((model) => model.overall.wis));
  const colours = ["var(--falling)", "var(--unclear)", "var(--rising)"];
  return card("What the WIS is made of",
    data.models.map(({ name, overall }) => [
      note(`${name}: `, PARTS.map(([key, label]) => `${label.toLowerCase()} ${count(overall[key])}`).join(", ")),
      html("div", { class: "shares", style: `width: ${(100 * overall.wis) / (worst || 1)}%; height: 22px` },
        PARTS.map(([key], i) => html("span", { style: `--fill: ${colours[i]}; flex: ${(100 * overall[key]) / (overall.wis || 1)}` }))),
    ]),
    legend(PARTS.map(([, label], i) => [label, colours[i]])));
}

function pastForecasts(row, view, large) {
  const model = data.models[view.model];
  const x = daysEnding(data.truth_end, data.step, data.truth.shape[1]);
  const y = unpack(data.truth, row);
  const horizon = model.quantiles.shape[3];
  const layers = [];
  const tips = new Map(x.map((day, i) => [day, `${fullDate(day)}\nReported ${count(y[i])}`]));
  let free = -Infinity;
  data.drawn_origins.forEach((origin, index) => {
    const days = daysAfter(origin, data.step, horizon);
    const levels = range(5).map((level) => unpack(model.quantiles, row, index, level));
    // Overlapping fans hide each other, so those between show only their medians.
    if (origin < free) {
      if (large) layers.push({ kind: "line", x: days, y: levels[2], colour: faded(seriesColour(view.model), 45), size: 1, loose: true });
      return;
    }
    free = days.at(-1);
    layers.push(...fan(days, levels, seriesColour(view.model)).map((layer) => ({ ...layer, loose: true })));
    if (large) days.forEach((day, i) => tips.set(day, [
      tips.get(day) ?? fullDate(day), `From ${shortDate(origin)}: ${count(levels[2][i])}`, `95%: ${count(levels[0][i])} to ${count(levels[4][i])}`,
    ].join("\n")));
  });
  layers.push({ kind: data.step === 1 ? "dots" : "line", x, y, colour: "var(--ink)", size: data.step === 1 ? (large ? 3 : 1.6) : 1.2 });
  return chart({
    label: `Past forecasts for ${data.locations[row]}`, height: large ? 340 : 110, layers, log: view.log, counts: true,
    x: [x[0], Math.max(x.at(-1), data.drawn_origins.at(-1) + horizon * data.step)], tips: large ? [...tips] : null,
  });
}

const local = (model, key, row) => unpack(model.by_location[key], row)[0];

function tile(row, view) {
  const model = data.models[view.model];
  const skill = local(model, "relative_wis", row);
  return {
    badge: html("span", { class: `tone ${skill < 0.995 ? "falling" : skill > 1.005 ? "rising" : "unclear"}` }, ratio(skill)),
    caption: `95% coverage: ${percent(local(model, "coverage_95", row))}`,
    picture: pastForecasts(row, view, false),
  };
}

const detail = (row, view) => [
  card(`${data.caption}, and what ${data.models[view.model].name} forecast`,
    pastForecasts(row, view, true), legend([["Reported", "var(--ink)"], ...fanLegend(seriesColour(view.model))])),
  !alone && pairs(card("Scores", scoreTable((model) => (key) => local(model, key, row)))),
];

const bySkill = (sign) => (a, b, view) => descending((row) => sign * local(data.models[view.model], "relative_wis", row))(a, b);
const locations = gallery({
  title: "Past forecasts over the data",
  explanation: "Fans are medians with 50% and 95% intervals; the number is relative WIS. Select a location for more.",
  menus: [
    ["model", "Model", data.models.map((model, index) => [model.name, index]), true],
    ["order", "Sort", [["Largest first", descending((row) => data.sizes[row])], ["Worst first", bySkill(1)], ["Best first", bySkill(-1)], ["By name", byName]]],
    ["log", "Scale", SCALES, true],
  ],
  tile, detail,
});

const labelEvery = Math.ceil(data.horizons.length / 8);
fill(main, {}, [
  data.horizons.length && [
    card("Skill against the flat baseline", scoreTable((model) => (key) => model.overall[key]),
      note("The weighted interval score (WIS) rewards narrow intervals that hold the truth. Relative WIS divides it by the ",
        "baseline's on the same tasks, so below 1 is better than the baseline. On the log scale, small locations and quiet ",
        "weeks count as much as large ones.")),
    pairs(
      skillChart(`Relative WIS by ${data.unit}s ahead`, data.horizons, "by_horizon", (h) => `${h} ahead`,
        { xTicks: data.horizons.filter((h) => h % labelEvery === 0).map((h) => [h, `${h}`]) }),
      calibration(),
      skillChart("Relative WIS by origin", data.origins, "by_origin", fullDate),
      scoreParts()),
  ],
  guessed(),
  folded("Warnings", data.warnings),
  folded("How the data were read", data.notes),
  locations.section,
]);
