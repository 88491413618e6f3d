// Sortable tables: the designs, the inputs' shares, the cheap sources, the failures and the suspect results.

const ROWS_AT_A_TIME = 100;

// A column has a `name`, a `value` to sort by and, optionally, a `show` for its cell.
// `decorate` is given each line with its row, and `filled` is called once they are all there.
// Predictions and cheap evaluations are so many that they stay below the measured rows, whatever the order.
function table(holder, columns, decorate = () => {}, filled = () => {}) {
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

  const late = (row) => ({ predicted: 1, cheap: 2 })[row.kind] ?? 0;
  const ordered = () => [...rows].sort((a, b) => late(a) - late(b) || (sorted ? compare(a, b) : 0));

  function fill() {
    const line = (row) => {
      const data = (column) =>
        element("td", { className: column.text ? "text" : "" }, (column.show ?? column.value)(row));
      const made = element("tr", {}, ...columns.map(data));
      decorate(made, row);
      return made;
    };
    body.replaceChildren(...ordered().slice(0, most).map(line));
    Object.assign(more, { hidden: rows.length <= most, textContent: `Show more (${rows.length - most} left)` });
    filled();
  }

  holder.append(element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body), more);
  return {
    set: (given) => fill((rows = given)),
    include: (row) => ordered().indexOf(row) >= most && fill((most = ordered().indexOf(row) + ROWS_AT_A_TIME)),
  };
}

const textColumn = (name, value) => ({ name, value, text: true });
const numberColumn = (name, value, digits) => ({ name, value, show: (row) => number(value(row), digits) });
const quantityColumn = ({ name, labels, value, text }) => ({
  name,
  text: Boolean(labels),
  value: (row) => (labels ? labels[value(row)] : value(row)),
  show: (row) => text(value(row)),
});
const inputColumns = inputs.map(quantityColumn);

function chooser({ kind, trials }) {
  const name = trials.length ? `Trial ${trials.join(", ")}` : "Predicted";
  return element("button", { tabIndex: -1 }, sign(kind), name);
}

const designTable = table(
  byId("designs"),
  [
    { ...textColumn("Design", (design) => design.trials[0]), show: chooser },
    ...quantities.map(quantityColumn),
    textColumn("Kind", (design) => KINDS[design.kind].name),
  ],
  (line, design) => Object.assign(line, { design, className: design.kind, onclick: () => choose(design, "table") }),
  () => markRow(false),
);

// The table is one stop for the Tab key, at the chosen row, and the arrows move within it.
function markRow(reveal) {
  if (reveal) designTable.include(view.chosen);
  const lines = [...byId("designs").querySelectorAll("tbody tr")];
  const marked = lines.find((line) => line.design === view.chosen);
  for (const line of lines) {
    line.ariaCurrent = line === marked ? "true" : null;
    line.querySelector("button").tabIndex = line === (marked ?? lines[0]) ? 0 : -1;
  }
  if (reveal && marked)
    byId("designs").scrollTop += marked.getBoundingClientRect().top - byId("designs").getBoundingClientRect().top - 80;
}

byId("designs").addEventListener("keydown", (event) => {
  const line = event.target.closest("tbody tr");
  const { firstChild, lastChild } = line?.parentElement ?? {};
  const next = { ArrowDown: line?.nextSibling, ArrowUp: line?.previousSibling, Home: firstChild, End: lastChild }[
    event.key
  ];
  if (next === undefined) return;
  event.preventDefault();
  if (next) choose(next.design, "table");
  next?.querySelector("button").focus();
});

function showRows() {
  const offered = ofKind(...view.kinds);
  const kept = offered.filter(passes);
  byId("count").textContent = `${kept.length.toLocaleString("en")} of ${offered.length.toLocaleString("en")}.`;
  designTable.set(kept);
}

function showShares() {
  const column = (output) => {
    const value = (input) =>
      record.shares.find((share) => share.output === output.name && share.input === input.name).total;
    return { name: output.name, value, show: (input) => `${Math.round(100 * value(input))}%` };
  };
  table(byId("shares"), [textColumn("Input", (input) => input.name), ...outputs.map(column)]).set(inputs);
}

function showSources() {
  if (!record.sources.length)
    return record.answers.sources.length || say("sources-text", "This problem has no cheap source.");
  const verdict = (source) =>
    !source.in_use ? "Given up" : source.correlation == null ? "In use, but too early to judge" : "In use";
  const once = record.coupled ? " One run gives every output, so a fidelity's cost is paid once for all its rows." : "";
  say(
    "sources-text",
    `A cheap source helps as far as it follows the truth, which shows as a correlation near 1 or −1.${once}`,
  );
  table(byId("sources"), [
    textColumn("Output", (source) => source.output),
    textColumn("Fidelity", (source) => source.fidelity),
    numberColumn("Evaluations", (source) => source.evaluations),
    numberColumn("Cost", (source) => source.cost, 4),
    {
      name: "Share of all spending",
      value: (source) => source.share,
      show: (source) => `${Math.round(100 * source.share)}%`,
    },
    numberColumn("Correlation with the truth", (source) => source.correlation, 3),
    numberColumn("Designs run at both", (source) => source.paired),
    textColumn("State", verdict),
  ]).set(record.sources);
}

function showList(id, rows, noun, advice, columns) {
  if (!rows.length) return say(id, `There are no ${noun}s.`);
  const holder = element("div", { className: "scroll" });
  byId(id).append(element("h3", {}, plural(rows.length, noun)), element("p", {}, advice), holder);
  const trial = { name: "Trial", value: (row) => row.trial };
  table(holder, [trial, textColumn("Fidelity", (row) => row.fidelity), ...inputColumns, ...columns]).set(rows);
}

function showTrouble() {
  const message = ({ message }) => {
    const [first, ...rest] = message.split("\n");
    return element(
      "details",
      {},
      element("summary", {}, first || "No reason was given."),
      element("pre", {}, rest.join("\n")),
    );
  };
  showList("failures", record.failures, "failed trial", "They were charged. Click a reason to see all of it.", [
    { ...textColumn("Reason", (failure) => failure.message), show: message },
  ]);
  const advice =
    "These lie far from what all the other results predict, and are left out of the model and the fronts. Check them, and correct a wrong one with mfosemo amend.";
  showList("suspects", record.suspects, "suspect result", advice, [
    textColumn("Output", (suspect) => suspect.output),
    numberColumn("Result", (suspect) => suspect.observed),
    numberColumn("Expected", (suspect) => suspect.predicted),
  ]);
}
