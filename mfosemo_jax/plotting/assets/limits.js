// The ticks for the kinds of design, and the fields in which limits are typed and read back.

// Draws all that follows the kinds and the limits.
function showDesigns() {
  showChosen();
  showRows();
  showFront();
  showOverview();
  showParallel();
}

function showKinds() {
  const tick = (kind) =>
    checkbox(
      [sign(kind), `${KINDS[kind].name} (${ofKind(kind).length.toLocaleString("en")})`],
      view.kinds.has(kind),
      (checked) => {
        view.kinds[checked ? "add" : "delete"](kind);
        showDesigns();
      },
    );
  byId("kinds").append(
    ...Object.keys(KINDS)
      .filter((kind) => ofKind(kind).length)
      .reverse()
      .map(tick),
  );
}

function setLimit(each, limit) {
  if (each.labels ? limit?.size : limit?.some((end) => end != null)) view.limits.set(each, limit);
  else view.limits.delete(each);
  showDesigns();
}

function limitFields(each) {
  const fields = each.labels
    ? each.labels.map((label) => checkbox(label, true, read))
    : ["at least", "at most"].map((side) =>
        element("input", {
          type: "number",
          step: "any",
          placeholder: side,
          ariaLabel: `${each.name} ${side}`,
          oninput: read, // a change would come with the next click, and take away what was clicked
        }),
      );
  function read() {
    if (each.labels) setLimit(each, new Set([...fields.keys()].filter((at) => !fields[at].control.checked)));
    else
      setLimit(
        each,
        fields.map((field) => (field.value === "" ? null : field.valueAsNumber)),
      );
  }
  each.showLimit = (limit) =>
    fields.forEach((field, at) =>
      each.labels ? (field.control.checked = !limit?.has(at)) : (field.value = limit?.[at] ?? ""),
    );
  const remarks = [each.goal, allowed(each), each.tolerance && `± ${number(each.tolerance)}`]
    .filter(Boolean)
    .join(", ");
  const legend = element("legend", {}, each.name, " ", element("small", {}, remarks));
  return element("fieldset", {}, legend, element("div", { className: each.labels ? "choices" : "ends" }, ...fields));
}

const showLimits = () => quantities.forEach((each) => each.showLimit(view.limits.get(each)));

function showLimitFields() {
  byId("limits").append(...quantities.map(limitFields));
  byId("rules").append(...paragraphs(record.rules.map(({ text }) => `Every design must keep ${text}.`)));
  const goals = ["a balanced design", ...objectives.map(({ name }) => `the best ${name}`)];
  const pickBy = (at) => {
    Object.assign(view, { best: at ? at - 1 : null, clicked: null });
    showDesigns();
  };
  if (objectives.length > 1) byId("picking").prepend(menu("Pick", goals, 0, pickBy));
  byId("clear").onclick = () => {
    view.limits.clear();
    showLimits();
    showDesigns();
  };
}
