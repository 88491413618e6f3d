// Progress, the inputs' effects, and the leave-one-out predictions.

const INPUTS_AT_A_TIME = 4;
const MOST_VALIDATED = 120; // points of each kind in a chart
const note = (...lines) => element("div", { className: "card" }, ...paragraphs(lines));

function showProgress() {
  const { cost, hypervolume } = record.progress;
  if (!hypervolume.some((volume) => volume > 0)) return say("progress", "The hypervolume is still 0.");
  if (cost.length < 2) return say("progress", "The results cost nothing, so there is no curve to draw.");
  const line = { color: KINDS.measured.color, shape: "hv" };
  const layout = {
    height: 300,
    margin: { t: 10, r: 10, b: 45, l: 55 },
    hovermode: "x",
    xaxis: axis("cost", { rangemode: "tozero", tickformat: "~g" }),
    yaxis: axis("hypervolume"),
  };
  const explain = (point) => note(`Hypervolume ${number(point.y)} at a cost of ${number(point.x)}`);
  draw(byId("progress"), [{ x: cost, y: hypervolume, mode: "lines", line, hoverinfo: "none" }], layout, explain);
}

// Puts panels in place of a holder's, and then draws their charts, which need to know their widths.
function showPanels(holder, panels, charts) {
  holder.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
  holder.replaceChildren(...panels);
  charts.forEach((chart) => draw(...chart));
}

const effect = { anchor: 0, page: 0 };

function effectChart(curve, at, anchor, scale) {
  const [input, output, { x }] = [inputs[curve.input], outputs[at], curve];
  const [lower, median, upper] = [curve.lower[at], curve.median[at], curve.upper[at]];
  const color = KINDS.predicted.color;
  const middle = { x, y: median, hoverinfo: "none", line: { color }, marker: { color } };
  const here = { x: [input.value(anchor)], y: [anchor.y[at]], mode: "markers", hoverinfo: "skip" };
  here.marker = { ...marker("measured", 1, 0.8), color: KINDS[anchor.kind].color };
  const band = { x: [...x, ...[...x].reverse()], y: [...upper, ...[...lower].reverse()], fill: "toself", mode: "none" };
  let traces = [{ ...band, fillcolor: "#d5e7f4", hoverinfo: "skip" }, { ...middle, mode: "lines" }, here];
  const across = { type: input.log ? "log" : "linear", nticks: 4, fixedrange: true };
  if (input.labels) {
    traces = [
      {
        ...middle,
        mode: "markers",
        error_y: intervalBars(
          x.map((_, row) => [lower[row], median[row], upper[row]]),
          7,
        ),
      },
      here,
    ];
    const tickvals = thinned(x, 6);
    Object.assign(across, {
      tickvals,
      ticktext: tickvals.map((value) => plain(input.labels[value], 10)),
      range: [x[0] - 0.5, x.at(-1) + 0.5],
    });
  }
  const limits = [output.lower, output.upper].filter((limit) => limit != null);
  const shapes = limits.map((limit) => ({ ...rule("y", limit, "limit", KINDS.infeasible.color), layer: "above" }));
  if (output.target != null) shapes.push({ ...rule("y", output.target, "target", "#009e73"), layer: "above" });
  const layout = {
    height: 150,
    margin: { t: 4, r: 8, b: 24, l: 40 },
    xaxis: axis("", across),
    yaxis: axis("", { ...scale, nticks: 5, fixedrange: true }),
    shapes,
  };
  return [
    element("div"),
    traces,
    layout,
    (point) => note(`${input.name} = ${input.text(point.x)}`, `${output.name} ≈ ${output.text(point.y)}`),
  ];
}

function showEffects() {
  if (!record.effects.length) return say("effects", "There is no design on the front to start from yet.");
  const { design, curves } = record.effects[effect.anchor];
  const charts = [];
  const rows = outputs.map((output, at) => {
    const swing = (curve) => extent(curve.median[at])?.reduce((low, high) => high - low) ?? 0;
    const shown = [...curves]
      .sort((a, b) => swing(b) - swing(a))
      .slice(effect.page * INPUTS_AT_A_TIME)
      .slice(0, INPUTS_AT_A_TIME);
    // The medians set the scale, since an interval far from the data may span decades.
    const scale = scaleOver(extent([designs[design].y[at], ...curves.flatMap((curve) => curve.median[at])]), 1 / 6);
    const panels = shown.map((curve) => {
      charts.push(effectChart(curve, at, designs[design], scale));
      const size = element("small", {}, `moves it by ${number(swing(curve), 2)}`);
      return element("figure", {}, element("figcaption", {}, inputs[curve.input].name, " ", size), charts.at(-1)[0]);
    });
    return element(
      "div",
      { className: "whole" },
      element("h4", {}, output.name),
      element("div", { className: "effects" }, ...panels),
    );
  });
  showPanels(byId("effects"), rows, charts);
}

function showEffectControls() {
  if (!record.effects.length) return;
  const change = (key) => (value) => {
    effect[key] = value;
    showEffects();
  };
  const count = Math.max(...record.effects.map(({ curves }) => curves.length));
  const pages = Array.from({ length: Math.ceil(count / INPUTS_AT_A_TIME) }, (_, page) => {
    return `${page * INPUTS_AT_A_TIME + 1} to ${Math.min(count, (page + 1) * INPUTS_AT_A_TIME)}`;
  });
  byId("effects-controls").append(
    menu(
      "Around",
      record.effects.map(({ title }) => title),
      0,
      change("anchor"),
    ),
  );
  if (pages.length > 1) byId("effects-controls").append(menu("Inputs by rank", pages, 0, change("page")));
}

function validationChart(output, rows) {
  const trusted = rows.filter((row) => !row.suspect);
  const ends = extent((trusted.length ? trusted : rows).flatMap((row) => [row.observed, row.predicted]));
  const trace = (name, kind, test, scale) => {
    const chosen = thinned(rows.filter(test), MOST_VALIDATED);
    const place = { x: chosen.map((row) => row.observed), y: chosen.map((row) => row.predicted), customdata: chosen };
    const error_y = intervalBars(chosen.map((row) => [row.lower, row.predicted, row.upper]));
    return { name, ...place, error_y, marker: marker(kind, chosen.length, scale), mode: "markers", hoverinfo: "none" };
  };
  const traces = [
    { x: ends, y: ends, mode: "lines", line: { color: "#9aa5b1", width: 1 }, hoverinfo: "skip", showlegend: false },
    trace("cheap", "cheap", (row) => !row.top && !row.suspect, 1),
    trace("top fidelity", "measured", (row) => row.top && !row.suspect, 0.75),
    trace("suspect", "suspect", (row) => row.suspect, 1),
  ];
  const [xaxis, yaxis] = ["result", "predicted without it"].map((title) =>
    axis(title, { ...scaleOver(ends, 1 / 12), nticks: 5 }),
  );
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
  const explain = ({ customdata: row }) => {
    const [observed, predicted, lower, upper] = [row.observed, row.predicted, row.lower, row.upper].map(output.text);
    return note(`Trial ${row.trial} (${row.fidelity}): ${observed}`, `Predicted: ${predicted} (${lower} to ${upper})`);
  };
  return [
    element("div"),
    traces,
    { height: 300, margin: { t: 30, r: 10, b: 45, l: 55 }, showlegend: true, legend, xaxis, yaxis },
    explain,
  ];
}

function showValidation() {
  const charts = [];
  const panels = outputs.flatMap((output, at) => {
    const rows = record.validation.filter((row) => row.output === at);
    if (!rows.length) return [];
    charts.push(validationChart(output, rows));
    const wild = rows.some((row) => row.suspect) && element("small", {}, "Suspect results may lie off the chart.");
    return element("figure", {}, element("figcaption", {}, element("b", {}, output.name), " ", wild), charts.at(-1)[0]);
  });
  showPanels(byId("validation"), panels, charts);
}
