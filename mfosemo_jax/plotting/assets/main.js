// Draws the sections from the top down, and again whenever the page's width changes or it is printed.

const CHARTS = [showFront, showOverview, showParallel, showProgress, showEffects, showValidation];

function attempt(step) {
  try {
    step();
  } catch (error) {
    console.error(error); // one chart that cannot be drawn must not take the others with it
  }
}

// The browser lays a page out for paper only after this, so the page takes the paper's width itself.
function setPrinting(printing) {
  view.printing = document.body.classList.toggle("printing", printing);
  CHARTS.forEach(attempt);
  for (const table of document.querySelectorAll(".scroll table")) {
    table.style.zoom = "";
    if (printing) table.style.zoom = Math.min(1, table.parentElement.clientWidth / table.offsetWidth);
  }
}

async function showPage() {
  const fact = ([label, text]) => element("div", {}, element("dt", {}, label), element("dd", {}, text));
  byId("facts").append(...record.facts.map(fact));
  byId("notes").append(...paragraphs(record.notes));
  for (const [topic, lines] of Object.entries(record.answers))
    byId(`${topic}-answer`).append(...paragraphs(lines, "answer"));
  [
    showKinds,
    showFrontControls,
    showChosen,
    showLimitFields,
    showRows,
    showEffectControls,
    showShares,
    showSources,
    showTrouble,
  ].forEach(attempt);
  let [width, waiting] = [document.body.clientWidth, null];
  for (const step of CHARTS) {
    attempt(step);
    await new Promise((resolve) => setTimeout(resolve)); // lets the browser show it
  }
  new ResizeObserver(() => {
    clearTimeout(waiting);
    waiting = setTimeout(() => {
      if (width !== (width = document.body.clientWidth)) CHARTS.forEach(attempt);
    }, 100);
  }).observe(document.body);
  addEventListener("beforeprint", () => setPrinting(true));
  addEventListener("afterprint", () => setPrinting(false));
  document.body.dataset.ready = "true";
}

showPage();
