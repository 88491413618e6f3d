// What the sections share. Users' text enters the page only as text nodes, and Plotly only through `plain`.

const record = JSON.parse(document.getElementById("record").textContent);
const { inputs, outputs, designs } = record;
const objectives = outputs.filter((output) => output.goal);
const byId = (id) => document.getElementById(id);
designs.forEach((design, index) => (design.index = index));

// Blue and orange stay apart in every common kind of colour blindness. Later kinds are drawn on top.
const KINDS = {
  cheap: { name: "Cheap evaluation", color: "#5f9482", symbol: "circle-open", sign: "○", size: 6 },
  suspect: { name: "Suspect result", color: "#1f2933", symbol: "x", sign: "✖", size: 9 },
  infeasible: { name: "Measured, infeasible", color: "#a0588c", symbol: "x-thin-open", sign: "×", size: 7 },
  dominated: { name: "Measured, dominated", color: "#6b757e", symbol: "diamond", sign: "◆", size: 7 },
  predicted: { name: "Predicted front", color: "#0072b2", symbol: "circle", sign: "●", size: 5 },
  measured: { name: "Measured front", color: "#d55e00", symbol: "diamond", sign: "◆", size: 12 },
};
const ofKind = (...kinds) => designs.filter((design) => kinds.includes(design.kind));
const leaders = ofKind("measured", "predicted"); // these set the scales

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child != null && child !== false));
  return made;
}

const paragraphs = (lines, className = "") => lines.map((line) => element("p", { className }, line));
const say = (id, text) => byId(id).replaceChildren(...paragraphs([text]));
const sign = (kind) =>
  element("span", { className: "sign", style: `color: ${KINDS[kind].color}`, ariaHidden: "true" }, KINDS[kind].sign);

function menu(label, choices, selected, change) {
  const select = element("select", {}, ...choices.map((choice) => element("option", {}, choice)));
  Object.assign(select, { selectedIndex: selected, onchange: () => change(select.selectedIndex) });
  return element("label", {}, `${label} `, select);
}

function checkbox(label, checked, change) {
  const box = element("input", { type: "checkbox", checked, onchange: () => change(box.checked) });
  return element("label", {}, box, " ", ...[label].flat());
}

function extent(values) {
  const known = values.filter((value) => value != null);
  return known.length ? [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))] : null;
}

const spansDecades = (ends) => Boolean(ends && ends[0] > 0 && ends[1] > 100 * ends[0]);

function thinned(items, most) {
  if (items.length <= most) return items;
  return Array.from({ length: most }, (_, index) => items[Math.round((index * (items.length - 1)) / (most - 1))]);
}

// The texts that are seen side by side: the names of the quantities, and the values of each choice.
const peers = [[...outputs, ...inputs].map(({ name }) => name), ...inputs.map(({ labels }) => labels ?? [])];

// A text cut at its end. If another name would then look the same, the place where they differ is kept instead.
function shortened(text, longest) {
  const cut = (letters, most) => (letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : letters.join(""));
  const others = new Set(peers.filter((group) => group.includes(text)).flat());
  const alike = [...others].filter((name) => cut([...name], longest) === cut([...text], longest));
  if (alike.length < 2) return cut([...text], longest);
  const head = Math.floor(longest / 3);
  const shared = [...text].findIndex((letter, at) => alike.some((name) => [...name][at] !== letter));
  const apart = alike.map((name) => {
    const [letters, room] = [[...name], longest - head - 1];
    const from = Math.min(shared < 0 ? Infinity : shared, letters.length - room);
    return letters.length > longest
      ? `${letters.slice(0, head).join("")}…${letters.slice(from, from + room).join("")}`
      : name;
  });
  const at = alike.indexOf(text);
  return new Set(apart).size === alike.length ? apart[at] : `${cut([...text], longest - 2)}${at + 1}`;
}

function number(value, digits = 5) {
  if (value == null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 10 ** Math.max(digits, 7)) ? rounded.toExponential() : String(rounded);
}

const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Small differences on a large offset need more digits.
function digitsFor(ends) {
  const ratio = ends && ends[1] > ends[0] ? Math.abs(ends[1]) / (ends[1] - ends[0]) : 1;
  return Math.min(16, Math.max(5, 4 + Math.floor(Math.log10(ratio))));
}

// A quantity is an output, the yield or an input: it has a `name`, a `value` in each design, and `text` for that.
function quantity(fields, value, among) {
  const digits = digitsFor(extent(among.map(value)));
  const text = (given) => (given == null ? "–" : (fields.labels?.[given] ?? number(given, fields.whole ? 10 : digits)));
  return Object.assign(fields, { value, text });
}

inputs.forEach((input, at) => quantity(input, (design) => design.x[at], designs));
outputs.forEach((output, at) => {
  quantity(output, (design) => design.y[at], leaders);
  output.log = spansDecades(extent(leaders.map(output.value)));
});
const yields = record.patterns
  ? [quantity({ name: "Yield (%)" }, (design) => shownYield(yieldOf(design)?.expected), [])]
  : [];
const quantities = [...outputs, ...yields, ...inputs];

// An input's bounds or a constraint's limits, in words.
function allowed({ lower, upper, labels }) {
  if (labels || (lower == null && upper == null)) return "";
  const [low, high] = [number(lower, 10), number(upper, 10)];
  return lower == null
    ? `at most ${high}`
    : upper == null
      ? `at least ${low}`
      : lower === upper
        ? `fixed at ${low}`
        : `${low} to ${high}`;
}

// What the user has narrowed down to and chosen, which every chart of designs and the table follow.
// A limit is [least, most], where null is no limit, or for a choice the set of its values that are left out.
const view = {
  kinds: new Set(Object.keys(KINDS).filter((kind) => !leaders.length || !["cheap", "suspect"].includes(kind))),
  limits: new Map(),
  best: null, // the position of the objective to pick by, or none for a balance
  clicked: null,
  chosen: null, // the clicked design while it is shown and within the limits, and otherwise the picked one
  printing: false,
};

function passes(design) {
  for (const [{ value, labels }, limit] of view.limits) {
    const given = value(design);
    if (given == null || (labels ? limit.has(given) : given < (limit[0] ?? given) || given > (limit[1] ?? given)))
      return false;
  }
  return true;
}
