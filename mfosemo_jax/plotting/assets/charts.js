// Drawing with Plotly, and finding the design under the pointer.

const REACH = 12; // in pixels, from the pointer to a design that it may mean

// Plotly reads tags and entities in its labels.
const plain = (text, longest) =>
  shortened(text, longest).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

// The width of a chart that scrolls sideways if it has less than `least`, but on paper has to fit.
const widthOf = (chart, least = 0) => Math.max(chart.parentElement.clientWidth, view.printing ? 0 : least);

// A scale with some room beyond two ends.
function scaleOver(ends, room, log = spansDecades(ends)) {
  if (!ends) return {};
  const [low, high] = log ? ends.map(Math.log10) : ends;
  const margin = room * (high - low || Math.abs(high) || 1);
  return { type: log ? "log" : "linear", range: [low - margin, high + margin], autorange: false };
}

function axis(title, more = {}) {
  const look = { zeroline: false, showline: true, linecolor: "#9aa5b1", gridcolor: "#edf0f3", automargin: true };
  const scale = more.type === "log" ? { minorloglabels: "complete" } : {};
  return { title: { text: title, standoff: 8 }, exponentformat: "e", ...look, ...scale, ...more };
}

// A dashed line across a chart, at a value of its axis "x" or "y".
function rule(side, value, text, color = "#6b757e") {
  const other = side === "x" ? "y" : "x";
  const ends = {
    [`${side}0`]: value,
    [`${side}1`]: value,
    [`${other}ref`]: "paper",
    [`${other}0`]: 0,
    [`${other}1`]: 1,
  };
  const label = { text, font: { size: 11, color } };
  return { type: "line", layer: "between", opacity: 1, label, line: { color, width: 1, dash: "dash" }, ...ends };
}

function marker(kind, count, scale = 1) {
  const { color, symbol, size } = KINDS[kind];
  const crowded = kind !== "predicted" && count > 100;
  const line = symbol.endsWith("open") ? { width: 1.2 } : { color: "white", width: kind === "predicted" ? 0 : 0.7 };
  return { color, symbol, line, size: size * scale * (crowded ? 0.65 : 1), opacity: count > 1000 ? 0.55 : 1 };
}

// Bars from rows of [lower, middle, upper].
function intervalBars(rows, thickness = 1.5) {
  const [array, arrayminus] = [rows.map((row) => row[2] - row[1]), rows.map((row) => row[1] - row[0])];
  return { type: "data", array, arrayminus, color: "#c3ddef", thickness, width: 0 };
}

const pointer = { x: 0, y: 0 };
document.addEventListener("mousemove", (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY }), true);
document.addEventListener("scroll", () => showTooltip(null));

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

// `explain` turns a point of the chart into the tooltip's content. Returns whether the chart is new.
function draw(chart, traces, layout, explain, config = {}) {
  const first = !chart.data;
  const font = { family: "system-ui, sans-serif", size: 12, color: "#1f2933" };
  const look = { font, hovermode: "closest", showlegend: false, width: widthOf(chart) };
  if (matchMedia("(pointer: coarse)").matches && !layout.scene) look.dragmode = false; // a finger scrolls the page
  Plotly.react(chart, traces, { ...look, ...layout }, { displayModeBar: false, showTips: false, ...config });
  if (first) {
    chart.on("plotly_hover", ({ points }) => showTooltip(explain?.(points[0])));
    chart.on("plotly_unhover", () => showTooltip(null));
    chart.addEventListener("mouseleave", () => showTooltip(null));
  }
  return first;
}

// The design whose marker is seen under the pointer, or else the nearest one. Plotly would take the smallest marker.
function designAt(chart, { clientX, clientY }) {
  let [found, best] = [null, [-1, -REACH]];
  for (const area of chart.querySelectorAll(".nsewdrag")) {
    const { left, right, top, bottom } = area.getBoundingClientRect();
    if (clientX < left || clientX > right || clientY < top || clientY > bottom) continue;
    const suffix = area.dataset.subplot.split("y")[1];
    const pixel = (side, from, to) => {
      const { type, range } = chart.layout[`${side}axis${suffix}`];
      return (value) =>
        from + (((type === "log" ? Math.log10(value) : value) - range[0]) / (range[1] - range[0])) * (to - from);
    };
    const [across, up] = [pixel("x", left, right), pixel("y", bottom, top)];
    chart.data.forEach(({ x, y, customdata, marker, xaxis = "x" }, layer) => {
      if (xaxis !== `x${suffix}`) return;
      customdata?.forEach((index, at) => {
        if (x[at] == null || y[at] == null) return;
        const distance = Math.hypot(across(x[at]) - clientX, up(y[at]) - clientY);
        const rank = [distance <= 0.65 * marker.size ? layer : -1, -distance];
        if (rank[0] > best[0] || (rank[0] === best[0] && rank[1] > best[1])) [found, best] = [designs[index], rank];
      });
    });
  }
  return found;
}

function followPointer(chart) {
  chart.addEventListener("pointermove", (event) => {
    if (event.pointerType !== "mouse" || chart.layout.scene) return;
    Object.assign(pointer, { x: event.clientX, y: event.clientY });
    const design = designAt(chart, event);
    showTooltip(design && card(design));
  });
  chart.addEventListener("click", (event) => {
    const design = designAt(chart, event);
    if (design) choose(design, "chart");
  });
}
