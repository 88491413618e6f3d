// Parallel coordinates over the quantities, on whose axes a drag sets a limit.
// They are plain SVG: Plotly's need WebGL, have no logarithmic axes, and keep their ranges to themselves.

const PARALLEL = { top: 46, foot: 316, none: 340, height: 352, gap: 96 };

function drawn(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Round values from `low` to `high`.
function ticksOver(low, high, log, whole) {
  if (log && high > 10 * low) {
    const first = Math.floor(Math.log10(low));
    const count = Math.ceil(Math.log10(high)) - first + 1;
    const decades = Array.from({ length: count }, (_, at) => first + at).filter(
      (power) => power % Math.ceil(count / 8) === 0,
    );
    return decades.flatMap((power) => (count > 4 ? [1] : [1, 2, 5]).map((factor) => Number(`${factor}e${power}`)));
  }
  if (low === high) return [low];
  const power = 10 ** Math.floor(Math.log10((high - low) / 7));
  const step = Math.max(whole ? 1 : 0, power * [1, 2, 5, 10].find((factor) => power * factor >= (high - low) / 7));
  return Array.from({ length: 9 }, (_, at) => Number((step * (Math.floor(low / step) + at)).toPrecision(15)));
}

// An axis spans the designs that are shown, and the quantity's bounds or limits.
function parallelAxis(each, lines, x) {
  const [low, high] = extent([...lines.map(each.value), each.lower, each.upper, each.target]) ?? [0, 0];
  const log = each.log && low > 0;
  const [scaled, unscaled] = log ? [Math.log10, (given) => 10 ** given] : [Number, Number];
  const [span, length] = [scaled(high) - scaled(low), PARALLEL.foot - PARALLEL.top];
  const height = (value) =>
    value == null ? PARALLEL.none : PARALLEL.foot - length * (span ? (scaled(value) - scaled(low)) / span : 0.5);
  function valueAt(y) {
    if (y <= PARALLEL.top || y >= PARALLEL.foot || !span) return null; // beyond an end there is no limit
    const at = (pixel) => unscaled(scaled(low) + (span * (PARALLEL.foot - pixel)) / length);
    const unit = 10 ** Math.floor(Math.log10(at(y - 1) - at(y)));
    return Number((unit * Math.round(at(y) / unit)).toPrecision(15));
  }
  const ticks = each.labels ? thinned([...each.labels.keys()], 16) : ticksOver(low, high, log, each.whole);
  return {
    each,
    x,
    height,
    valueAt,
    ticks: ticks.filter((tick) => low <= tick && tick <= high),
    missing: lines.some((design) => each.value(design) == null),
  };
}

function drawnAxis({ each, x, height, ticks, missing }, at, letters) {
  const { top, foot } = PARALLEL;
  const text = (words, y, kind) => drawn("text", { y, x: kind === "tick" ? -5 : 0, class: kind }, words);
  const within = (y) => Math.max(top - 4, Math.min(foot + 4, y));
  const band = (from, to) => drawn("rect", { class: "limit", x: -3, width: 6, y: to, height: Math.max(0, from - to) });
  const limit = view.limits.get(each);
  const end = (value, otherwise) =>
    value == null ? otherwise : within(Number.isFinite(height(value)) ? height(value) : foot + 4);
  const bands = !limit
    ? []
    : each.labels
      ? ticks.filter((tick) => !limit.has(tick)).map((tick) => band(height(tick) + 6, height(tick) - 6))
      : [band(end(limit[0], foot + 4), end(limit[1], top - 4))];
  const bounds = each.labels ? [] : [each.lower, each.upper, each.target].filter((bound) => bound != null);
  const title = text(
    shortened(each.name, letters) + (each.goal ? ({ minimise: " ↓", maximise: " ↑" }[each.goal] ?? " ◎") : ""),
    20,
    inputs.includes(each) ? "title" : "title output",
  );
  return drawn(
    "g",
    { class: "axis", transform: `translate(${x})` },
    drawn("title", {}, each.name),
    title,
    drawn("line", { y1: top, y2: foot }),
    ...bounds.map((bound) => drawn("line", { class: "bound", x1: 0, x2: 10, y1: height(bound), y2: height(bound) })),
    ...[...ticks, ...(missing ? [null] : [])].map((tick) =>
      text(tick == null ? "none" : shortened(each.text(tick), each.labels ? 8 : 20), height(tick), "tick"),
    ),
    ...bands,
    drawn("rect", { class: "grip", "data-axis": at, x: -16, width: 32, y: top - 14, height: foot - top + 28 }),
  );
}

let parallelAxes = [];

function showParallel() {
  const chart = byId("parallel");
  const lines = ofKind(...view.kinds);
  const width = Math.max(chart.parentElement.clientWidth, PARALLEL.gap * quantities.length);
  const gap = width / quantities.length;
  parallelAxes = quantities.map((each, at) => parallelAxis(each, lines, (at + 0.55) * gap));
  const line = (design) =>
    `M${parallelAxes.map(({ each, x, height }) => `${x.toFixed(1)} ${(height(each.value(design)) || PARALLEL.none).toFixed(1)}`).join("L")}`;
  const path = (chosen, stroke, more = {}) =>
    drawn("path", { d: thinned(chosen, 1000).map(line).join(""), stroke, ...more });
  const kept = lines.filter(passes);
  const faint = (kind) => ({ opacity: kind === "measured" ? 0.9 : 0.3, "data-kind": kind });
  chart.setAttribute("viewBox", `0 0 ${width} ${PARALLEL.height}`);
  chart.style.width = view.printing ? "100%" : `${width}px`;
  chart.replaceChildren(
    path(
      lines.filter((design) => !passes(design)),
      "#edf0f3",
    ),
    ...Object.entries(KINDS).map(([kind, { color }]) =>
      path(
        kept.filter((design) => design.kind === kind),
        color,
        faint(kind),
      ),
    ),
    path(
      kept.filter((design) => design === view.chosen),
      "#1f2933",
      { "stroke-width": 2.5 },
    ),
    ...parallelAxes.map((each, at) => drawnAxis(each, at, Math.floor(gap / 9.5) - 1)),
  );
}

// A drag along an axis sets its limit, and a click on it clears that. A finger scrolls the page instead.
byId("parallel").addEventListener("pointerdown", (down) => {
  const chart = down.currentTarget;
  const dragged = parallelAxes[down.target.dataset.axis];
  if (!dragged || down.pointerType === "touch") return;
  const { each, x, height, valueAt } = dragged;
  const level = (event) => event.clientY - chart.getBoundingClientRect().top;
  const ends = (event) => [level(down), level(event)].sort((a, b) => b - a);
  const band = chart.appendChild(drawn("rect", { class: "limit", x: x - 3, width: 6 }));
  chart.setPointerCapture(down.pointerId);
  chart.onpointermove = (event) => {
    const [from, to] = ends(event);
    band.setAttribute("y", to);
    band.setAttribute("height", from - to);
  };
  chart.onpointerup = chart.onpointercancel = (event) => {
    chart.onpointermove = chart.onpointerup = chart.onpointercancel = null;
    band.remove();
    if (event.type === "pointercancel") return;
    const [from, to] = ends(event);
    const outside = (value) => height(value) > from || height(value) < to;
    if (from - to < 3) setLimit(each, null);
    else setLimit(each, each.labels ? new Set([...each.labels.keys()].filter(outside)) : [valueAt(from), valueAt(to)]);
    showLimits();
  };
});
