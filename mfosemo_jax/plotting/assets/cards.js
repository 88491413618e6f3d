// A design's card: where its figures come from, its values beside their bounds and limits, and what is said of it.

function origin({ kind, trials, fidelity, feasibility, lower }) {
  const where = `in trial${trials.length > 1 ? "s" : ""} ${trials.join(", ")} (${fidelity})`;
  if (kind === "cheap") return `Evaluated cheaply ${where}, so its values may be biased.`;
  if (kind === "suspect") return `Evaluated ${where}. A value looks wrong, so the model and the fronts leave it out.`;
  if (trials.length && lower) return `Measured ${where}. Noisy values are the model's estimates, with 90% intervals.`;
  if (trials.length) return `Measured ${where}.${trials.length > 1 ? " Repeats are averaged." : ""}`;
  const chance = feasibility < 0.995 ? ` Feasible with a chance of ${Math.round(100 * feasibility)}%.` : "";
  return `Not measured. The ranges are 90% intervals.${chance}`;
}

function boundWords({ lower, upper, labels }, value) {
  if (labels || value == null || lower === upper) return "";
  const at = (bound) => Math.abs(value - bound) <= 1e-4 * Math.min(upper - lower, Math.abs(bound) || Infinity);
  return at(lower) ? "at its lower bound" : at(upper) ? "at its upper bound" : "";
}

function card(design, title = KINDS[design.kind].name) {
  const row = (each, ...remarks) => {
    const small = remarks.filter(Boolean).map((remark) => element("small", {}, remark));
    return element(
      "tr",
      {},
      element("th", {}, each.name),
      element("td", {}, ...small),
      element("td", {}, each.text(each.value(design))),
    );
  };
  const outputRow = (output, at) => {
    const uncertain = design.lower?.[at] < design.upper?.[at];
    const interval = uncertain && `${output.text(design.lower[at])} to ${output.text(design.upper[at])}`;
    return row(output, interval, allowed(output) && `must be ${allowed(output)}`);
  };
  return element(
    "div",
    { className: "card" },
    element("h3", { style: `color: ${KINDS[design.kind].color}` }, title),
    ...paragraphs([origin(design)]),
    ...paragraphs(design.breaches ?? [], "breach"),
    element(
      "table",
      {},
      element("tbody", {}, ...inputs.map((input) => row(input, boundWords(input, input.value(design))))),
      element("tbody", {}, ...outputs.map(outputRow), ...(yieldOf(design) ? yields.map((each) => row(each)) : [])),
    ),
  );
}

function showChosen() {
  const [{ clicked, best }, pick] = [view, picked()];
  const design = (view.chosen = clicked && view.kinds.has(clicked.kind) && passes(clicked) ? clicked : pick);
  const none = "No design on this page is within the limits. The command mfosemo pick searches further.";
  if (!design) return say("chosen", view.limits.size ? none : "Click a design to keep it here.");
  const title =
    objectives.length === 1
      ? "The best design"
      : best == null
        ? "A balanced design"
        : `The best ${objectives[best].name}`;
  const origin = design.kind === "predicted" ? "predicted" : "measured";
  const made = card(design, design === pick ? `${title} (${origin})` : undefined);
  const answer = (question, lines) => lines && made.append(element("h4", {}, question), ...paragraphs(lines, "answer"));
  answer("Will it still hold when it is made?", whenMade(design));
  answer("What holds it back?", ["measured", "dominated", "predicted"].includes(design.kind) && heldBack(design));
  byId("chosen").replaceChildren(made);
}

// On a narrow page the card follows what was clicked, which is `by` the "chart" or the "table".
function choose(design, by) {
  view.clicked = design;
  byId("chosen").dataset.by = by;
  showChosen();
  markRow(by !== "table");
  showFront();
  showParallel();
  showTooltip(null);
  byId("chosen").scrollTop = 0;
  byId("chosen").scrollIntoView({ block: "nearest" });
}
