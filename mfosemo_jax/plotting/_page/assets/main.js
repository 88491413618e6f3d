// Draws the sections from the top down, and lets the browser show each before the next is begun.

async function showPage() {
  const fact = ([label, text]) => element("div", {}, element("dt", {}, label), element("dd", {}, text));
  byId("facts").append(...record.facts.map(fact));
  byId("notes").append(...record.notes.map((text) => element("p", {}, text)));
  const steps = [
    [showFrontControls, showChosen, showParallelControls, showEffectControls, showDesigns, showSources, showTrouble],
    [showFront, showOverview, showParallel, showProgress, showEffects, showValidation],
  ];
  for (const step of steps.flat()) {
    try {
      await step();
    } catch (error) {
      console.error(error); // one chart that cannot be drawn must not take the others with it
    }
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.ready = "true";
}

showPage();
