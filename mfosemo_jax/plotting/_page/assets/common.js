// What the sections share. Users' text enters the page only as text nodes, and Plotly only through `plain`.

const record = JSON.parse(document.getElementById("record").textContent);
const { inputs, outputs, designs } = record;
const objectives = outputs.filter((output) => output.goal);
const byId = (id) => document.getElementById(id);

// Blue and orange stay apart in every common kind of colour blindness. Later kinds are drawn on top.
const KINDS = {
  cheap: { name: "Cheap evaluation", color: "#8fb8a8", symbol: "circle-open", size: 6 },
  suspect: { name: "Suspect result", color: "#1f2933", symbol: "x", size: 9 },
  infeasible: { name: "Measured, infeasible", color: "#b07aa1", symbol: "x-thin-open", size: 7 },
  dominated: { name: "Measured, dominated", color: "#7d8790", symbol: "diamond", size: 7 },
  predicted: { name: "Predicted front", color: "#0072b2", symbol: "circle", size: 5 },
  measured: { name: "Measured front", color: "#d55e00", symbol: "diamond", size: 12 },
};
const ofKind = (...kinds) => designs.filter((design) => kinds.includes(design.kind));

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child != null));
  return made;
}

// Plotly reads tags and entities in its labels.
function plain(text, longest = 40) {
  const letters = [...text];
  const short = letters.length > longest ? `${letters.slice(0, longest - 1).join("")}…` : text;
  return short.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
}

function extent(values) {
  const known = values.filter((value) => value != null);
  return known.length ? [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))] : null;
}

// A scale with some room beyond two ends, which is logarithmic if they are positive and span decades.
function scaleOver(ends, room) {
  const log = spansDecades(ends);
  const [low, high] = log ? ends.map(Math.log10) : ends;
  const margin = room * (high - low || Math.abs(high) || 1);
  return { type: log ? "log" : "linear", range: [low - margin, high + margin], nticks: 5 };
}

const spansDecades = (ends) => Boolean(ends && ends[0] > 0 && ends[1] > 100 * ends[0]);

function thinned(items, most) {
  if (items.length <= most) return items;
  return Array.from({ length: most }, (_, index) => items[Math.round((index * (items.length - 1)) / (most - 1))]);
}

function number(value, digits = 5) {
  if (value == null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 10 ** Math.max(digits, 7)) ? rounded.toExponential() : String(rounded);
}

// Small differences on a large offset need more digits.
function digitsFor(ends) {
  const ratio = ends && ends[1] > ends[0] ? Math.abs(ends[1]) / (ends[1] - ends[0]) : 1;
  return Math.min(16, Math.max(5, 4 + Math.floor(Math.log10(ratio))));
}

const leaders = ofKind("measured", "predicted"); // these set the scales
inputs.forEach((input, at) => (input.digits = digitsFor(extent(designs.map((design) => design.x[at])))));
outputs.forEach((output, at) => {
  const ends = extent(leaders.map((design) => design.y[at]));
  output.digits = digitsFor(ends);
  output.log = spansDecades(ends);
});

function inputText(at, value, digits = inputs[at].digits) {
  if (value == null) return "–";
  return inputs[at].labels ? inputs[at].labels[value] : inputs[at].whole ? String(value) : number(value, digits);
}

const outputText = (at, value) => number(value, outputs[at].digits);
const goalTitle = (at) => `${plain(outputs[at].name)} (${outputs[at].goal})`;
const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function card(design, title = KINDS[design.kind].name) {
  const row = (name, ...value) => element("tr", {}, element("th", {}, name), element("td", {}, ...value));
  const interval = (at) =>
    design.lower && element("small", {}, `${outputText(at, design.lower[at])} to ${outputText(at, design.upper[at])}`);
  const source = design.trials.length
    ? `Measured in trial ${design.trials.join(", ")} (${design.fidelity}).`
    : "Not measured. The ranges are 90% intervals.";
  const chance = design.feasibility < 0.995 ? ` Feasible with a chance of ${Math.round(100 * design.feasibility)}%.` : "";
  return element(
    "div",
    { className: "card" },
    element("h3", { style: `color: ${design.kind === "cheap" ? "inherit" : KINDS[design.kind].color}` }, title),
    element("p", {}, source, chance),
    element(
      "table",
      {},
      element("tbody", {}, ...inputs.map((input, at) => row(input.name, inputText(at, design.x[at])))),
      element("tbody", {}, ...outputs.map((output, at) => row(output.name, outputText(at, design.y[at]), interval(at)))),
    ),
  );
}

const pointer = { x: 0, y: 0 };
document.addEventListener("mousemove", (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY }), true);

function showTooltip(content) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !content;
  if (!content) return;
  tooltip.replaceChildren(content);
  const { width, height } = tooltip.getBoundingClientRect();
  const left = pointer.x + 18 + width < innerWidth ? pointer.x + 18 : pointer.x - 18 - width;
  tooltip.style.left = `${Math.max(0, left)}px`;
  tooltip.style.top = `${Math.max(0, Math.min(pointer.y + 12, innerHeight - height - 4))}px`;
}

// `explain` turns a point of the chart into the tooltip's content.
async function draw(chart, traces, layout, explain) {
  const first = !chart.data;
  const look = { font: { family: "system-ui, sans-serif", size: 12, color: "#1f2933" }, hovermode: "closest" };
  const buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const config = { responsive: true, displaylogo: false, showTips: false, modeBarButtons: buttons };
  if (layout.scene || traces[0]?.type === "parcoords") config.displayModeBar = false;
  await Plotly.react(chart, traces, { ...look, showlegend: false, ...layout }, config);
  if (first && explain) {
    chart.on("plotly_hover", ({ points }) => showTooltip(explain(points[0])));
    chart.on("plotly_unhover", () => showTooltip(null));
    chart.addEventListener("mouseleave", () => showTooltip(null));
  }
  return first;
}

function axis(title, more = {}) {
  const look = { zeroline: false, showline: true, linecolor: "#9aa5b1", gridcolor: "#edf0f3", automargin: true };
  const scale = more.type === "log" ? { minorloglabels: "complete" } : {};
  return { title: { text: title, standoff: 8 }, exponentformat: "e", ...look, ...scale, ...more };
}

// The axes of one cell in a grid of charts, and the keys that put a trace on them.
function cell(layout, [row, column], [rows, columns], across, up) {
  const suffix = row * columns + column ? row * columns + column + 1 : "";
  const span = (index, count) => [(index + 0.05) / count, (index + 0.95) / count];
  layout[`xaxis${suffix}`] = { ...across, domain: span(column, columns), anchor: `y${suffix}` };
  layout[`yaxis${suffix}`] = { ...up, domain: span(rows - 1 - row, rows), anchor: `x${suffix}` };
  return { xaxis: `x${suffix}`, yaxis: `y${suffix}` };
}

function menu(label, choices, selected, change) {
  const select = element("select", {}, ...choices.map((choice) => element("option", {}, choice)));
  Object.assign(select, { selectedIndex: selected, onchange: () => change(select.selectedIndex) });
  return element("label", {}, `${label} `, select);
}

function checkbox(label, checked, change) {
  const box = element("input", { type: "checkbox", checked, onchange: () => change(box.checked) });
  return element("label", {}, box, ` ${label}`);
}

const say = (id, text) => byId(id).replaceChildren(element("p", {}, text));

// What the user has narrowed down to, which the chart of the front and the table follow.
const view = { kinds: new Set(["measured", "predicted"]), passes: () => true, chosen: designs[record.picked] };
