// Sortable tables: the designs, the cheap sources, the failures and the suspect results.

const ROWS_AT_A_TIME = 250;

// A column has a `name`, a `value` to sort by and, optionally, a `show` for its cell. Returns what sets the rows.
function table(holder, columns, decorate = () => {}) {
  let rows = [];
  let [sorted, direction, most] = [null, 1, ROWS_AT_A_TIME];
  const body = element("tbody");
  const more = element("button", { onclick: () => fill((most += 4 * ROWS_AT_A_TIME)) });
  const heads = columns.map((column) => {
    const onclick = () => {
      [sorted, direction] = [column, sorted === column ? -direction : 1];
      heads.forEach((other) => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      fill();
    };
    const head = element("th", { className: column.text ? "text" : "" }, element("button", { onclick }, column.name));
    return head;
  });

  function compare(first, second) {
    const [a, b] = [sorted.value(first), sorted.value(second)];
    if (a == null || b == null) return (a == null) - (b == null);
    return direction * (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  }

  function fill() {
    const shown = (sorted ? [...rows].sort(compare) : rows).slice(0, most);
    const line = (row) => {
      const data = (column) => element("td", { className: column.text ? "text" : "" }, (column.show ?? column.value)(row));
      const made = element("tr", {}, ...columns.map(data));
      decorate(made, row);
      return made;
    };
    body.replaceChildren(...shown.map(line));
    Object.assign(more, { hidden: rows.length <= most, textContent: `Show more (${rows.length - most} left)` });
  }

  holder.append(element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body), more);
  return (given) => fill((rows = given));
}

const textColumn = (name, value) => ({ name, value, text: true });
const numberColumn = (name, value, digits) => ({ name, value, show: (row) => number(value(row), digits) });
const inputColumns = inputs.map((input, at) => ({
  name: input.name,
  text: Boolean(input.labels),
  value: (row) => (input.labels ? input.labels[row.x[at]] : row.x[at]),
  show: (row) => inputText(at, row.x[at]),
}));

const setDesigns = table(
  byId("designs"),
  [
    textColumn("Kind", (design) => KINDS[design.kind].name),
    { name: "Trial", value: (design) => design.trials[0], show: (design) => design.trials.join(", ") },
    ...outputs.map((output, at) => numberColumn(output.name, (design) => design.y[at], output.digits)),
    ...inputColumns,
  ],
  (line, design) => Object.assign(line, { className: design.kind, onclick: () => choose(design) }),
);

function showDesigns() {
  const offered = ofKind(...view.kinds);
  const kept = offered.filter(view.passes);
  byId("count").textContent = `${kept.length} of ${offered.length}. Click a heading to sort, or a row to mark it above.`;
  setDesigns(kept);
}

function showSources() {
  if (!record.sources.length) return say("sources", "This problem has no cheap source.");
  const verdict = (source) =>
    !source.in_use ? "Given up" : source.correlation == null ? "In use, but too early to judge" : "In use";
  if (record.coupled) say("sources", "One run gives every output, so a fidelity's cost is paid once for all its rows.");
  table(byId("sources"), [
    textColumn("Output", (source) => source.output),
    textColumn("Fidelity", (source) => source.fidelity),
    numberColumn("Evaluations", (source) => source.evaluations),
    numberColumn("Cost", (source) => source.cost, 4),
    { name: "Share of all spending", value: (source) => source.share, show: (source) => `${Math.round(100 * source.share)}%` },
    numberColumn("Correlation with the truth", (source) => source.correlation, 3),
    numberColumn("Designs run at both", (source) => source.paired),
    textColumn("State", verdict),
  ])(record.sources);
}

function showList(id, rows, noun, advice, columns) {
  if (!rows.length) return say(id, `There are no ${noun}s.`);
  const holder = element("div", { className: "scroll" });
  byId(id).append(element("h3", {}, plural(rows.length, noun)), element("p", {}, advice), holder);
  const trial = { name: "Trial", value: (row) => row.trial };
  table(holder, [trial, textColumn("Fidelity", (row) => row.fidelity), ...inputColumns, ...columns])(rows);
}

function showTrouble() {
  const message = ({ message }) => {
    const [first, ...rest] = message.split("\n");
    return element("details", {}, element("summary", {}, first || "No reason was given."), element("pre", {}, rest.join("\n")));
  };
  showList("failures", record.failures, "failed trial", "They were charged. Click a reason to see all of it.", [
    { ...textColumn("Reason", (failure) => failure.message), show: message },
  ]);
  const advice = "These lie far from what all the other results predict, and are left out of the model and the fronts. Check them, and correct a wrong one with mfosemo amend.";
  showList("suspects", record.suspects, "suspect result", advice, [
    textColumn("Output", (suspect) => suspect.output),
    numberColumn("Result", (suspect) => suspect.observed),
    numberColumn("Expected", (suspect) => suspect.predicted),
  ]);
}
