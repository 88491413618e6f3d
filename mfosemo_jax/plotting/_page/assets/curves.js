// Progress, the inputs' effects, and the leave-one-out predictions.

const INPUTS_AT_A_TIME = 6;
const MOST_VALIDATED = 120; // points of each kind in a chart; the counts above it are of all
const note = (...lines) => element("div", { className: "card" }, ...lines.map((line) => element("p", {}, line)));

async function showProgress() {
  const { cost, hypervolume } = record.progress;
  if (!hypervolume.some((volume) => volume > 0)) {
    return say("progress", "No feasible design has been measured inside the reference point yet, so it is still 0.");
  }
  if (cost.length < 2) return say("progress", "The results cost nothing, so there is no curve to draw.");
  const line = { color: KINDS.measured.color, shape: "hv" };
  const layout = {
    height: 300,
    margin: { t: 10, r: 10, b: 45, l: 60 },
    hovermode: "x",
    xaxis: axis("cost", { rangemode: "tozero" }),
    yaxis: axis("hypervolume"),
  };
  const explain = (point) => note(`Hypervolume ${number(point.y)} at a cost of ${number(point.x)}`);
  await draw(byId("progress"), [{ x: cost, y: hypervolume, mode: "lines", line, hoverinfo: "none" }], layout, explain);
}

const effect = { anchor: 0, page: 0 };

function inputAxis(at, values, outer) {
  const { name, labels, log } = inputs[at];
  const more = { showticklabels: outer, type: log ? "log" : "linear", nticks: 5, fixedrange: true };
  if (labels) {
    const tickvals = thinned(values, 8);
    const range = [values[0] - 0.5, values.at(-1) + 0.5];
    Object.assign(more, { tickvals, ticktext: tickvals.map((value) => plain(labels[value], 12)), range });
  }
  return axis(outer ? plain(name, 22) : "", more);
}

function effectTraces(curve, row, anchor) {
  const [x, lower, median, upper] = [curve.x, curve.lower[row], curve.median[row], curve.upper[row]];
  const color = KINDS.predicted.color;
  const middle = { x, y: median, hoverinfo: "none", meta: [curve.input, row], line: { color }, marker: { color } };
  const here = { x: [anchor.x[curve.input]], y: [anchor.y[row]], mode: "markers", hoverinfo: "skip" };
  here.marker = { ...marker("measured", 1, 0.8), color: KINDS[anchor.kind].color };
  if (inputs[curve.input].labels) {
    const error_y = intervalBars(x.map((_, at) => ({ y: [median[at]], lower: [lower[at]], upper: [upper[at]] })), 0);
    return [{ ...middle, mode: "markers", error_y: { ...error_y, thickness: 7 } }, here];
  }
  const band = { x: [...x, ...[...x].reverse()], y: [...upper, ...[...lower].reverse()], fill: "toself", mode: "none" };
  return [{ ...band, fillcolor: "#d5e7f4", hoverinfo: "skip" }, { ...middle, mode: "lines" }, here];
}

// Above a tall grid, whose axis titles are out of sight at first.
function heading(name, { xaxis, yaxis }) {
  const place = { xref: `${xaxis} domain`, yref: `${yaxis} domain`, x: 0.5, y: 1, yanchor: "bottom" };
  return { ...place, text: plain(name, 22), showarrow: false, font: { size: 14 } };
}

async function showEffects() {
  if (!record.effects.length) return say("effects", "There is no design on the front to start from yet.");
  const { design, curves } = record.effects[effect.anchor];
  const shown = curves.slice(effect.page * INPUTS_AT_A_TIME, (effect.page + 1) * INPUTS_AT_A_TIME);
  const size = [objectives.length, Math.max(3, Math.min(curves.length, INPUTS_AT_A_TIME))];
  const height = (size[0] > 3 ? 135 : 190) * size[0] + 80;
  const [traces, layout] = [[], { height, margin: { t: 30, r: 10, b: 50, l: 70 }, annotations: [] }];
  objectives.forEach((objective, row) => {
    // The medians set the scale, since an interval far from the data may span decades.
    const ends = extent([designs[design].y[row], ...curves.flatMap((curve) => curve.median[row])]);
    shown.forEach((curve, column) => {
      const up = axis(column ? "" : plain(objective.name, 18), { ...scaleOver(ends, 1 / 6), fixedrange: true, showticklabels: !column });
      const place = cell(layout, [row, column], size, inputAxis(curve.input, curve.x, row === size[0] - 1), up);
      if (!row && size[0] > 3) layout.annotations.push(heading(inputs[curve.input].name, place));
      traces.push(...effectTraces(curve, row, designs[design]).map((trace) => ({ ...trace, ...place })));
    });
  });
  await draw(byId("effects"), traces, layout, ({ x, y, data: { meta: [input, row] } }) =>
    note(`${inputs[input].name} = ${inputText(input, x)}`, `${outputs[row].name} ≈ ${outputText(row, y)}`),
  );
}

function showEffectControls() {
  if (!record.effects.length) return;
  const change = (key) => (value) => {
    effect[key] = value;
    showEffects();
  };
  const count = record.effects[0].curves.length;
  const pages = Array.from({ length: Math.ceil(count / INPUTS_AT_A_TIME) }, (_, page) => {
    return `${page * INPUTS_AT_A_TIME + 1} to ${Math.min(count, (page + 1) * INPUTS_AT_A_TIME)}`;
  });
  const titles = record.effects.map(({ title }) => title);
  byId("effects-controls").append(menu("Around", titles, 0, change("anchor")));
  if (pages.length > 1) byId("effects-controls").append(menu("Inputs", pages, 0, change("page")));
}

function coverage(rows, where) {
  const inside = rows.filter((row) => row.lower <= row.observed && row.observed <= row.upper);
  return rows.length ? `${inside.length} of ${rows.length} ${where}` : null;
}

async function showValidation() {
  for (const [at, output] of outputs.entries()) {
    const rows = record.validation.filter((row) => row.output === at);
    const [cheap, top] = [false, true].map((side) => rows.filter((row) => row.top === side));
    const counts = [coverage(top, "at the top"), coverage(cheap, "cheap")].filter(Boolean).join(", ");
    const chart = element("div");
    const wild = rows.some((row) => row.suspect) ? " Suspect results may lie off the chart." : "";
    const verdict = element("p", {}, rows.length ? `In the interval: ${counts}.${wild}` : "There are no results to predict.");
    byId("validation").append(element("div", {}, element("h3", {}, output.name), verdict, chart));
    if (!rows.length) continue;
    const trusted = rows.some((row) => !row.suspect) ? rows.filter((row) => !row.suspect) : rows;
    const ends = extent(trusted.flatMap((row) => [row.observed, row.predicted]));
    const trace = (chosen, name, style) => ({
      name,
      x: chosen.map((row) => row.observed),
      y: chosen.map((row) => row.predicted),
      error_y: intervalBars(chosen.map((row) => ({ y: [row.predicted], lower: [row.lower], upper: [row.upper] })), 0),
      customdata: chosen.map((row) => rows.indexOf(row)),
      marker: style,
      mode: "markers",
      hoverinfo: "none",
    });
    const traces = [
      { x: ends, y: ends, mode: "lines", line: { color: "#9aa5b1", width: 1 }, hoverinfo: "skip", showlegend: false },
      trace(thinned(cheap.filter((row) => !row.suspect), MOST_VALIDATED), "cheap", marker("cheap", cheap.length)),
      trace(thinned(top.filter((row) => !row.suspect), MOST_VALIDATED), "top fidelity", marker("measured", top.length, 0.75)),
      trace(rows.filter((row) => row.suspect), "suspect", marker("suspect", 1)),
    ];
    const legend = { x: 0.02, y: 1, bgcolor: "rgba(255,255,255,0.7)" };
    const layout = { height: 300, margin: { t: 10, r: 10, b: 45, l: 55 }, showlegend: true, legend };
    const [xaxis, yaxis] = ["result", "predicted without it"].map((title) => axis(title, scaleOver(ends, 1 / 12)));
    await draw(chart, traces, { ...layout, xaxis, yaxis }, (point) => {
      const row = rows[point.customdata];
      const [observed, predicted, lower, upper] = [row.observed, row.predicted, row.lower, row.upper].map((y) => outputText(at, y));
      return note(`Trial ${row.trial} (${row.fidelity}): ${observed}`, `Predicted: ${predicted} (${lower} to ${upper})`);
    });
  }
}
