// The page of a nowcast: reported against expected counts, and the scores of a replay.

const EXPECTED = seriesColour(0);
const LEVELS = range(5);
const periods = (number) => `${number} ${data.unit}${number === 1 ? "" : "s"}`;
const lastOf = (release, row) => ({
  reported: unpack(release.reported, row).at(-1),
  levels: LEVELS.map((level) => unpack(release.quantiles, row, level).at(-1)),
});

// The expected change in the newest count, as a share of what is reported.
function toCome(release, row) {
  const { reported, levels } = lastOf(release, row);
  return levels[2] === reported ? 0 : levels[2] / reported - 1;
}

// What the newest release says of these days, if it is later than the one shown.
function hindsight(release, row, days) {
  if (data.newest.as_of === release.as_of) return null;
  const values = unpack(data.newest.values, row);
  const byDay = new Map(daysEnding(data.newest.end, data.step, values.length).map((day, i) => [day, values[i]]));
  return days.map((day) => byDay.get(day) ?? NaN);
}

function countsChart(row, { release, log }, large) {
  const reported = unpack(release.reported, row);
  const x = daysEnding(release.end, data.step, reported.length);
  const levels = LEVELS.map((level) => unpack(release.quantiles, row, level));
  const open = daysEnding(release.end, data.step, levels[0].length);
  const later = hindsight(release, row, x);
  const tips = x.map((day, i) => {
    const [lower, , median, , upper] = levels.map((values) => values[i - x.length + open.length]);
    return [day, [
      fullDate(day), `Reported ${count(reported[i])}`,
      known(median) && `Expected ${count(median)}\n95%: ${count(lower)} to ${count(upper)}`,
      later && `As of ${shortDate(data.newest.as_of)}: ${count(later[i])}`,
    ].filter(Boolean).join("\n")];
  });
  const layers = [
    ...fan(open, levels, EXPECTED),
    later && { kind: "line", x, y: later, colour: "var(--ink)", size: 1.1 },
    { kind: "dots", x, y: reported, colour: "var(--data)", size: large ? 5 : 2.5 },
  ].filter(Boolean);
  return chart({
    label: `Reported and expected counts for ${data.locations[row]}`, height: large ? 340 : 110, layers, log,
    counts: true, x: [x[Math.max(reported.findIndex(known), 0)], x.at(-1)], tips: large ? tips : null,
  });
}

function completenessChart(row, release) {
  const y = unpack(release.completeness, row).reverse();
  const x = range(y.length);
  return chart({
    label: "Share reported by age", height: 210, x: [0, Math.max(x.at(-1), 1)], include: [0, 1], format: percent,
    xTicks: roundTicks(0, Math.max(x.at(-1), 5), 5).filter((age) => age < y.length).map((age) => [age, `${age}`]),
    guides: [[null, 1, null, 1]], layers: [{ kind: "line", x, y, colour: EXPECTED }],
    tips: x.map((age) => [age, `${periods(age)} back\n${percent(y[age])} reported`]),
  });
}

function recentTable(row, release) {
  const reported = unpack(release.reported, row).reverse();
  const [lower, , median, , upper] = LEVELS.map((level) => unpack(release.quantiles, row, level).reverse());
  const days = daysEnding(release.end, data.step, median.length).reverse().slice(0, 6);
  return table(["Date", "Reported", "Expected", "95% interval"], days.map((day, i) => [
    shortDate(day), count(reported[i]), html("b", {}, count(median[i])),
    known(median[i]) ? `${count(lower[i])} to ${count(upper[i])}` : "–",
  ]));
}

function tile(row, view) {
  const { reported, levels } = lastOf(view.release, row);
  const trouble = view.release.troubles[row];
  return {
    badge: trouble ? html("span", { class: "tone flag" }, trouble)
      : html("span", { class: "tone unclear" }, signedPercent(toCome(view.release, row))),
    caption: known(levels[2]) ? `${count(reported)} so far, ${count(levels[2])} expected` : "No nowcast",
    picture: countsChart(row, view, false),
  };
}

function detail(row, view) {
  const { release } = view;
  const skill = data.by_location.relative_wis[row];
  return [
    release.troubles[row] && html("p", { class: "warning" }, `Status: ${release.troubles[row]}.`),
    card(`${data.caption}, as of ${fullDate(release.as_of)}`, countsChart(row, view, true), legend([
      ["Reported", "var(--data)"], ["Expected once complete", EXPECTED], ...fanLegend(EXPECTED).slice(1),
      data.newest.as_of !== release.as_of && [`As of ${fullDate(data.newest.as_of)}`, "var(--ink)"],
    ])),
    pairs(
      card("The newest dates", recentTable(row, release)),
      card(`Share reported so far, by ${data.unit}s back`, completenessChart(row, release))),
    known(skill) && note(`Over all releases, relative WIS is ${ratio(skill)}, and the 95% intervals held `,
      `${percent(data.by_location.coverage_95[row])} of outcomes.`),
  ];
}

function byAge(label, series, options) {
  const x = data.by_age.age;
  const format = options.format ?? ratio;
  return card(label, chart({
    label, height: 210, x: [-0.3, x.at(-1) + 0.3], ...options,
    xTicks: x.filter((age) => age % Math.ceil(x.length / 8) === 0).map((age) => [age, `${age}`]),
    layers: series.flatMap(([, y], i) => ["line", "dots"].map((kind) =>
      ({ kind, x, y, colour: seriesColour(i), size: kind === "dots" ? 5 : 1.6 }))),
    tips: x.map((age, i) => [age, [`${periods(age)} back`, ...series.map(([name, y]) => `${name} ${format(y[i])}`)].join("\n")]),
  }), series.length > 1 && legend(series.map(([name], i) => [name, seriesColour(i)])));
}

const scores = ({ overall, by_age: ages }) => [
  card("Skill against the published counts",
    table(["Counts scored", "Relative WIS", "50% coverage", "95% coverage"], [[
      whole(overall.tasks), html("b", {}, ratio(overall.relative_wis)), percent(overall.coverage_50), percent(overall.coverage_95),
    ]]),
    note("The weighted interval score (WIS) rewards narrow intervals that hold the outcome. Relative WIS divides it by ",
      "the error of taking each published count for final, so below 1 is better than not nowcasting.")),
  pairs(
    byAge(`Relative WIS by ${data.unit}s back`, [["Relative WIS", ages.relative_wis]], { include: [0, 1], guides: [[null, 1, null, 1]] }),
    byAge(`Coverage by ${data.unit}s back`, [["50% interval", ages.coverage_50], ["95% interval", ages.coverage_95]],
      { y: [0, 1], format: percent, guides: [[null, 0.5, null, 0.5], [null, 0.95, null, 0.95]] })),
];

const locations = gallery({
  title: "Reported and expected",
  explanation: "Dots are reported counts, and fans what they will be once complete, with 50% and 95% intervals. "
    + "The number is the change expected in the newest. Select a location for more.",
  menus: [
    ["release", "Release", data.releases.map((release) => [`As of ${fullDate(release.as_of)}`, release]), true],
    ["order", "Sort", [
      ["Largest first", descending((row) => data.sizes[row])],
      ["Most to come first", (a, b, view) => descending((row) => toCome(view.release, row))(a, b)],
      ["By name", byName],
    ]],
    ["log", "Scale", SCALES, true],
  ],
  tile, detail,
});

fill(main, {}, [
  guessed(),
  data.warnings.map((text) => html("p", { class: "warning" }, text)),
  data.overall && scores(data),
  folded("How the data were read", data.notes),
  locations.section,
]);
