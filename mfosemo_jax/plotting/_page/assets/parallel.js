// Parallel coordinates over the inputs and outputs. Its brushes set `view.passes`.

const MOST_AXES = 60; // Plotly draws no more
const brushes = new Map();

// Plotly's parallel axes are linear, need a number on every line, and snap a brush to their ticks if those are given.
// So only an axis of few values gets ticks, a logarithmic one shows logarithms, and a missing value lies at the foot.
function parallelAxis(key, name, value, { log, labels, whole, digits }, lines) {
  const known = [...new Set(lines.map(value))].filter((given) => given != null).sort((a, b) => a - b);
  const missing = lines.some((design) => value(design) == null);
  const discrete = labels || known.length < 2 || (whole && known.length <= 12);
  const logarithmic = !discrete && log && known[0] > 0;
  const scale = logarithmic ? Math.log10 : (given) => given;
  const [low, high] = known.length ? [known[0], known.at(-1)].map(scale) : [0, 0];
  const width = high - low || Math.abs(high) || 1;
  const position = (given) => (given == null ? low - width / 6 : scale(given));
  const dimension = {
    name: key,
    label: `${logarithmic ? "log₁₀ " : ""}${name}${missing && !discrete ? " (foot: none)" : ""}`,
    values: lines.map((design) => position(value(design))),
    range: [low - width * (missing ? 0.2 : 0.03), high + width * 0.03],
    tickformat: `.${digits}~g`,
    constraintrange: brushes.get(key),
  };
  if (discrete) {
    const ticks = missing ? [null, ...known] : known;
    const text = (tick) => (tick == null ? "none" : labels ? labels[tick].slice(0, 18) : number(tick, digits));
    Object.assign(dimension, { tickvals: ticks.map(position), ticktext: ticks.map(text) });
  }
  return { key, dimension, place: (design) => position(value(design)) };
}

let parallelAxes = [];

async function showParallel() {
  const chart = byId("parallel");
  const lines = ofKind(...view.kinds);
  const arrow = { minimise: " ↓", maximise: " ↑" };
  parallelAxes = [
    ...outputs.map((output, at) => {
      const label = `<b>${plain(output.name, 14)}${arrow[output.goal] ?? ""}</b>`;
      return parallelAxis(`y${at}`, label, (design) => design.y[at], output, lines);
    }),
    ...inputs
      .slice(0, MOST_AXES - outputs.length)
      .map((input, at) => parallelAxis(`x${at}`, plain(input.name, 16), (design) => design.x[at], input, lines)),
  ];
  chart.hidden = !lines.length;
  if (!lines.length) return;
  chart.style.minWidth = `${72 * parallelAxes.length}px`;
  const crowded = parallelAxes.length > 9;
  const kinds = Object.keys(KINDS);
  const shade = (kind) => (kind === "predicted" ? "#a3cbe6" : KINDS[kind].color);
  const trace = {
    type: "parcoords",
    dimensions: parallelAxes.map(({ dimension }) => dimension),
    line: {
      color: lines.map((design) => kinds.indexOf(design.kind)),
      colorscale: kinds.map((kind, index) => [index / (kinds.length - 1), shade(kind)]),
      cmin: 0,
      cmax: kinds.length - 1,
    },
    unselected: { line: { color: "#cbd2d9", opacity: 0.15 } },
    labelangle: crowded ? -20 : 0,
    labelfont: { size: crowded ? 12 : 13 },
    tickfont: { size: 11, color: "#1f2933" },
    rangefont: { color: "rgba(0,0,0,0)" },
  };
  const layout = { height: 420, margin: { t: crowded ? 80 : 50, r: 60, b: 20, l: 70 } };
  if (await draw(chart, [trace], layout)) chart.on("plotly_restyle", readBrushes);
}

function readBrushes() {
  brushes.clear();
  for (const { name, constraintrange } of byId("parallel").data[0].dimensions) {
    if (constraintrange?.length) brushes.set(name, constraintrange);
  }
  applyBrushes();
}

function applyBrushes() {
  const tests = parallelAxes
    .filter(({ key }) => brushes.has(key))
    .map(({ key, place }) => {
      const ranges = Array.isArray(brushes.get(key)[0]) ? brushes.get(key) : [brushes.get(key)];
      return (design) => ranges.some(([low, high]) => low <= place(design) && place(design) <= high);
    });
  view.passes = (design) => tests.every((test) => test(design));
  showDesigns();
  showFront();
  showOverview();
}

async function clearBrushes() {
  brushes.clear();
  await showParallel();
  applyBrushes();
}

function showParallelControls() {
  const present = Object.keys(KINDS).filter((kind) => ofKind(kind).length);
  if (!leaders.length) view.kinds = new Set(present);
  const toggle = (kind) => {
    const box = checkbox(KINDS[kind].name, view.kinds.has(kind), (checked) => {
      view.kinds[checked ? "add" : "delete"](kind);
      clearBrushes(); // the axes now span other values
    });
    box.style.accentColor = KINDS[kind].color;
    return box;
  };
  const clear = element("button", { id: "clear", onclick: clearBrushes }, "Clear the ranges");
  byId("parallel-controls").replaceChildren(...present.reverse().map(toggle), clear);
}
