// The front in a plane, and for more than two objectives an overview of all of them.

const MOST_IN_OVERVIEW = objectives.length > 3 ? 80 : 200;
const MOST_PAIRED_OBJECTIVES = 8;
const plane = { across: 0, up: Math.min(1, objectives.length - 1), everything: objectives.length === 1, resets: 0 };
// A single objective is drawn against the order of the trials.
const ORDER = { name: "trial", value: (design) => design.trials[0] ?? null };
const goalTitle = ({ name, goal }, longest = 30) => plain(name, longest) + (goal ? ` (${goal})` : "");

function points(chosen, across, up, more) {
  const place = {
    x: chosen.map(across.value),
    y: chosen.map(up.value),
    customdata: chosen.map((design) => design.index),
  };
  return { type: "scatter", mode: "markers", hoverinfo: "none", ...place, ...more };
}

// All that is shown, or the fronts and up to half their width beyond: a few bad designs must not squeeze them.
function scaleOf({ value, log = false }, everything) {
  const values = (chosen) => chosen.map(value).filter((given) => given != null && (!log || given > 0));
  const scaled = log ? Math.log10 : (given) => given;
  const [low, high] = extent(values(leaders).map(scaled)) ?? [0, 0];
  const near = (given) => everything || low === high || Math.abs(scaled(given) - (low + high) / 2) <= high - low;
  return scaleOver(extent(values(ofKind("measured", "predicted", ...view.kinds)).filter(near)), 1 / 20, log);
}

// An objective's reference, which with a target lies on either side of that.
function goalRules(side, { target, reference }) {
  if (target == null) return [rule(side, reference, "reference")];
  const ends = [target - reference, target + reference].map((end) => rule(side, end, "reference"));
  return [rule(side, target, "target", "#009e73"), ...ends];
}

function showFront() {
  const [across, up] = [objectives.length > 1 ? objectives[plane.across] : ORDER, objectives[plane.up]];
  const shown = ofKind(...view.kinds);
  const kept = shown.filter(passes);
  const decoration = (chosen, more) =>
    points(chosen, across, up, { customdata: undefined, showlegend: false, ...more });
  const few =
    across === ORDER
      ? []
      : thinned(
          kept.filter((design) => design.kind === "predicted"),
          60,
        );
  const bars = (at) => intervalBars(few.map((design) => [design.lower[at], design.y[at], design.upper[at]]));
  const ring = { symbol: "circle-open", size: 22, color: "#1f2933", line: { width: 1.5 } };
  const traces = [
    decoration(
      shown.filter((design) => !passes(design)),
      { marker: { color: "#e4e7eb", size: 5 } },
    ),
    decoration(few, { error_x: bars(plane.across), error_y: bars(plane.up), marker: { opacity: 0 } }),
    ...Object.entries(KINDS).map(([kind, { name }]) => {
      const chosen = kept.filter((design) => design.kind === kind);
      return points(chosen, across, up, { name, marker: marker(kind, chosen.length) });
    }),
    decoration(view.chosen ? [view.chosen] : [], { marker: ring }),
  ];
  const shapes = goalRules("y", up);
  if (across !== ORDER) shapes.push(...goalRules("x", across));
  else if (view.kinds.has("predicted"))
    shapes.push(
      ...ofKind("predicted")
        .slice(0, 1)
        .map(({ y }) => rule("y", y[0], "predicted best", KINDS.predicted.color)),
    );
  const layout = {
    height: Math.min(500, widthOf(byId("front"))),
    margin: { t: 10, r: 10, b: 45, l: 55 },
    hovermode: false,
    xaxis: axis(goalTitle(across), scaleOf(across, plane.everything)),
    yaxis: axis(goalTitle(up), scaleOf(up, plane.everything)),
    shapes,
    uirevision: JSON.stringify([plane, across.log, up.log]),
  };
  // Plotly's own reset goes back to the first ranges that the chart ever had.
  if (draw(byId("front"), traces, layout, null, { doubleClick: false })) {
    followPointer(byId("front"));
    byId("front").on("plotly_doubleclick", () => setTimeout(resetAxes));
  }
}

function resetAxes() {
  plane.resets++;
  showFront();
}

function savePicture() {
  const { data, layout } = byId("front");
  const picture = {
    data,
    layout: { ...layout, showlegend: true, legend: { orientation: "h", y: 1, yanchor: "bottom" } },
  };
  Plotly.downloadImage(picture, { format: "png", filename: "front", width: 900, height: 600, scale: 2 });
}

// The controls are made once, and then only set, so that they keep the focus.
function showFrontControls() {
  const names = objectives.map((objective) => objective.name);
  const sides = objectives.length > 1 ? ["across", "up"] : ["up"];
  const change = (key) => (value) => {
    const other = key === "up" ? "across" : "up";
    if (sides.includes(key) && plane[other] === value) plane[other] = plane[key];
    plane[key] = value;
    settle();
    showFront();
  };
  const menus =
    names.length > 2 ? [menu("Across", names, 0, change("across")), menu("Up", names, 1, change("up"))] : [];
  const scales = sides.map((side) =>
    checkbox(element("span"), false, (checked) => {
      objectives[plane[side]].log = checked;
      showDesigns();
    }),
  );
  function settle() {
    menus.forEach((label, at) => (label.control.selectedIndex = plane[sides[at]]));
    scales.forEach((label, at) => {
      const { name, log, value } = objectives[plane[sides[at]]];
      label.lastChild.textContent = `${name} on a log scale`;
      label.control.checked = log;
      label.hidden = !(leaders.length ? leaders : designs).every(
        (design) => value(design) == null || value(design) > 0,
      );
    });
  }
  settle();
  byId("front-controls").append(
    ...menus,
    checkbox("Zoom out to every design", plane.everything, change("everything")),
    ...scales,
    element("button", { onclick: resetAxes }, "Reset axes"),
    element("button", { onclick: savePicture }, "Save as a picture"),
  );
}

const overviewDesigns = (kind) => (view.kinds.has(kind) ? thinned(ofKind(kind).filter(passes), MOST_IN_OVERVIEW) : []);
const hasWebGl = objectives.length === 3 && Boolean(element("canvas").getContext("webgl"));

function inSpace() {
  const [x, y, z] = objectives;
  const traces = ["predicted", "measured"].map((kind) => {
    const chosen = overviewDesigns(kind);
    const style = { color: KINDS[kind].color, symbol: KINDS[kind].symbol, size: kind === "measured" ? 4.5 : 2.5 };
    return points(chosen, x, y, { type: "scatter3d", z: chosen.map(z.value), marker: style });
  });
  const side = (each) => ({
    title: { text: goalTitle(each) },
    type: each.log ? "log" : "linear",
    gridcolor: "#cbd2d9",
    nticks: 6,
  });
  // Seen from its worst corner a front faces the viewer; from other sides it may be edge on.
  const worse = ({ goal }) => (goal === "maximise" ? -1 : 1);
  const camera = { eye: { x: 1.6 * worse(x), y: 1.25 * worse(y), z: 0.8 }, center: { z: -0.15 } };
  const scene = { xaxis: side(x), yaxis: side(y), zaxis: side(z), aspectmode: "cube", camera, hovermode: "closest" };
  return [
    traces,
    {
      height: 520,
      margin: { t: 0, r: 0, b: 0, l: 0 },
      scene,
      uirevision: JSON.stringify(objectives.map(({ log }) => log)),
    },
  ];
}

function inPairs() {
  const size = Math.min(objectives.length, MOST_PAIRED_OBJECTIVES) - 1;
  const width = widthOf(byId("overview"), 120 * size + 70);
  const layout = { width, height: 150 * size + 60, margin: { t: 10, r: 10, b: 50, l: 70 }, hovermode: false };
  const side = (at, outer, position, anchor) => {
    const title = outer ? plain(objectives[at].name, Math.min(18, Math.floor(width / size / 9))) : "";
    const domain = [(position + 0.05) / size, (position + 0.95) / size];
    return axis(title, {
      ...scaleOf(objectives[at], false),
      showticklabels: outer,
      nticks: 4,
      fixedrange: true,
      domain,
      anchor,
    });
  };
  const traces = [];
  for (let row = 0; row < size; row++) {
    for (let column = 0; column <= row; column++) {
      const suffix = row ? row * size + column + 1 : "";
      layout[`xaxis${suffix}`] = side(column, row === size - 1, column, `y${suffix}`);
      layout[`yaxis${suffix}`] = side(row + 1, column === 0, size - 1 - row, `x${suffix}`);
      for (const kind of ["predicted", "measured"]) {
        const chosen = overviewDesigns(kind);
        const style = { xaxis: `x${suffix}`, yaxis: `y${suffix}`, marker: marker(kind, chosen.length, 0.7) };
        traces.push(points(chosen, objectives[column], objectives[row + 1], style));
      }
    }
  }
  return [traces, layout];
}

function showOverview() {
  if (objectives.length < 3 || !leaders.length) return;
  const chart = byId("overview");
  const solid = hasWebGl && !view.printing && widthOf(chart) > 500;
  const some = ["measured", "predicted"].some((kind) => ofKind(kind).length > MOST_IN_OVERVIEW);
  byId("overview-text").textContent =
    (solid
      ? "Both fronts in all three objectives. Drag to turn the chart."
      : "Both fronts in each pair of objectives.") +
    " A design that looks beaten in two objectives makes up for that in another." +
    (some ? ` It shows up to ${MOST_IN_OVERVIEW} designs of each.` : "");
  if (draw(chart, ...(solid ? inSpace() : inPairs()), (point) => card(designs[point.customdata]))) {
    followPointer(chart);
    chart.on(
      "plotly_click",
      ({ points: [point] }) => view.chosen !== designs[point.customdata] && choose(designs[point.customdata], "chart"),
    );
  }
}
