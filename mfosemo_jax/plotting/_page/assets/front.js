// The front in a plane, and for more than two objectives an overview of all of them.

const MOST_IN_OVERVIEW = objectives.length > 3 ? 80 : 200;
const MOST_PAIRED_OBJECTIVES = 8;
const plane = { across: 0, up: Math.min(1, objectives.length - 1), everything: objectives.length === 1 };
const explainDesign = (point) => point.customdata != null && card(designs[point.customdata]);
designs.forEach((design, index) => (design.index = index));

// A single objective is drawn against the order of the trials.
const coordinate = (design, at, across) => (across && objectives.length === 1 ? (design.trials[0] ?? null) : design.y[at]);

function points(chosen, across, up, more) {
  return {
    type: "scatter",
    mode: "markers",
    hoverinfo: "none",
    x: chosen.map((design) => coordinate(design, across, true)),
    y: chosen.map((design) => coordinate(design, up, false)),
    customdata: chosen.map((design) => design.index),
    ...more,
  };
}

function marker(kind, count, scale = 1) {
  const { color, symbol, size } = KINDS[kind];
  const crowded = kind !== "predicted" && count > 100;
  const line = symbol.endsWith("open") ? { width: 1.2 } : { color: "white", width: kind === "predicted" ? 0 : 0.7 };
  return { color, symbol, line, size: size * scale * (crowded ? 0.65 : 1), opacity: count > 1000 ? 0.55 : 1 };
}

// The fronts, and up to half their width beyond: a few very bad designs must not squeeze them into a corner.
function frontRange(at) {
  const scale = (value) => (!outputs[at].log ? value : value > 0 ? Math.log10(value) : null);
  const scaled = (chosen) => chosen.map((design) => scale(design.y[at])).filter((value) => value != null);
  const front = extent(scaled(leaders));
  if (!front || front[0] === front[1]) return undefined;
  const width = front[1] - front[0];
  const near = extent(scaled(designs).filter((value) => front[0] - width / 2 <= value && value <= front[1] + width / 2));
  return [near[0] - width / 20, near[1] + width / 20];
}

function objectiveAxis(at, title = goalTitle(at), zoomed = !plane.everything) {
  return axis(title, { type: outputs[at].log ? "log" : "linear", range: zoomed ? frontRange(at) : undefined });
}

function intervalBars(chosen, at) {
  return {
    type: "data",
    array: chosen.map((design) => design.upper[at] - design.y[at]),
    arrayminus: chosen.map((design) => design.y[at] - design.lower[at]),
    color: "#c3ddef",
    thickness: 1.5,
    width: 0,
  };
}

async function showFront() {
  const { across, up } = plane;
  const kept = designs.filter(view.passes);
  const faded = { hoverinfo: "skip", showlegend: false, marker: { color: "#e4e7eb", size: 5 } };
  const traces = [points(designs.filter((design) => !view.passes(design)), across, up, { ...faded, uid: "faded" })];
  for (const kind of Object.keys(KINDS).filter((kind) => ofKind(kind).length)) {
    const chosen = kept.filter((design) => design.kind === kind);
    const style = { name: `${KINDS[kind].name} (${chosen.length})`, marker: marker(kind, chosen.length) };
    traces.push(points(chosen, across, up, { ...style, uid: kind, legendgroup: kind }));
    if (kind === "predicted" && across !== up) {
      const few = thinned(chosen, 60);
      const bars = { error_x: intervalBars(few, across), error_y: intervalBars(few, up), marker: { opacity: 0 } };
      traces.splice(1, 0, points(few, across, up, { ...faded, ...bars, uid: "bars", legendgroup: kind }));
    }
  }
  const ring = { symbol: "circle-open", size: 22, color: "#1f2933", line: { width: 1.5 } };
  traces.push(points(view.chosen ? [view.chosen] : [], across, up, { ...faded, uid: "chosen", marker: ring }));
  const label = { text: "reference", textposition: "middle", font: { size: 11, color: "#5f6b76" } };
  const line = { type: "line", layer: "between", opacity: 1, label, line: { color: "#7d8790", width: 1, dash: "dash" } };
  const shapes = [{ ...line, xref: "paper", x0: 0, x1: 1, y0: outputs[up].reference, y1: outputs[up].reference }];
  const x = outputs[across].reference;
  if (across !== up) shapes.push({ ...line, yref: "paper", y0: 0, y1: 1, x0: x, x1: x });
  const layout = {
    height: 520,
    margin: { t: 30, r: 10, b: 45, l: 60 },
    xaxis: objectives.length === 1 ? axis("trial") : objectiveAxis(across),
    yaxis: objectiveAxis(up),
    shapes,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "reversed", uirevision: "kept" },
    uirevision: JSON.stringify([plane, outputs.map((output) => output.log)]),
  };
  if (await draw(byId("front"), traces, layout, explainDesign)) byId("front").on("plotly_click", chooseClicked);
}

function chooseClicked({ points: [point] }) {
  if (point.customdata != null) choose(designs[point.customdata]);
}

function showChosen() {
  const title = objectives.length > 1 ? "A balanced design" : "The best design";
  const balanced = view.chosen === designs[record.picked] ? title : undefined;
  byId("chosen").replaceChildren(view.chosen ? card(view.chosen, balanced) : "Click a design to keep it here.");
}

function choose(design) {
  view.chosen = design;
  showChosen();
  showFront();
}

function showFrontControls() {
  const names = objectives.map((objective) => objective.name);
  const change = (key) => (value) => {
    plane[key] = value;
    if (plane.across === plane.up && objectives.length > 1) plane[key === "up" ? "across" : "up"] = value ? 0 : 1;
    showFrontControls();
    showFront();
  };
  const logarithmic = (at) =>
    checkbox(`${outputs[at].name} on a log scale`, outputs[at].log, (checked) => {
      outputs[at].log = checked;
      showFront();
    });
  const positive = (at) => leaders.every((design) => design.y[at] > 0);
  byId("front-controls").replaceChildren(
    ...(names.length > 2 ? [menu("Across", names, plane.across, change("across")), menu("Up", names, plane.up, change("up"))] : []),
    checkbox("Zoom out to every evaluation", plane.everything, change("everything")),
    ...[...new Set([plane.across, plane.up])].filter(positive).map(logarithmic),
  );
}

const overviewDesigns = (kind) => thinned(ofKind(kind).filter(view.passes), MOST_IN_OVERVIEW);

function inSpace() {
  const traces = ["predicted", "measured"].map((kind) => {
    const chosen = overviewDesigns(kind);
    const { color, symbol } = KINDS[kind];
    const style = { color, symbol, size: kind === "measured" ? 4.5 : 2.5 };
    return points(chosen, 0, 1, { type: "scatter3d", z: chosen.map((design) => design.y[2]), marker: style });
  });
  const side = (at) => ({ title: { text: goalTitle(at) }, type: outputs[at].log ? "log" : "linear", gridcolor: "#cbd2d9", nticks: 6 });
  // Seen from its worst corner a front faces the viewer; from other sides it may be edge on.
  const worse = (at) => (outputs[at].goal === "maximise" ? -1 : 1);
  const camera = { eye: { x: 1.6 * worse(0), y: 1.25 * worse(1), z: 0.8 }, center: { z: -0.15 } };
  const scene = { xaxis: side(0), yaxis: side(1), zaxis: side(2), aspectmode: "cube", camera, hovermode: "closest" };
  return [traces, { height: 520, margin: { t: 0, r: 0, b: 0, l: 0 }, scene, uirevision: "kept" }];
}

function inPairs() {
  const size = Math.min(objectives.length, MOST_PAIRED_OBJECTIVES) - 1;
  const [traces, layout] = [[], { height: 150 * size + 60, margin: { t: 10, r: 10, b: 50, l: 70 } }];
  const shown = ["predicted", "measured"].map((kind) => [kind, overviewDesigns(kind)]);
  const side = (at, outer) => ({
    ...objectiveAxis(at, outer ? plain(outputs[at].name, 18) : "", false),
    showticklabels: outer,
    nticks: 4,
    fixedrange: true,
  });
  for (let row = 0; row < size; row++) {
    for (let column = 0; column <= row; column++) {
      const place = cell(layout, [row, column], [size, size], side(column, row === size - 1), side(row + 1, column === 0));
      for (const [kind, chosen] of shown) {
        traces.push(points(chosen, column, row + 1, { ...place, marker: marker(kind, chosen.length, 0.7) }));
      }
    }
  }
  return [traces, layout];
}

async function showOverview() {
  if (objectives.length < 3 || !leaders.length) return;
  const solid = objectives.length === 3;
  const some = ["measured", "predicted"].some((kind) => ofKind(kind).length > MOST_IN_OVERVIEW) ? ` It shows up to ${MOST_IN_OVERVIEW} designs of each.` : "";
  byId("overview-text").textContent =
    (solid ? "Both fronts in all three objectives. Drag to turn the chart." : "Both fronts in each pair of objectives.") +
    ` A design that looks beaten in two objectives makes up for that in another.${some}`;
  const first = await draw(byId("overview"), ...(solid ? inSpace() : inPairs()), explainDesign);
  if (first) byId("overview").on("plotly_click", chooseClicked);
}
