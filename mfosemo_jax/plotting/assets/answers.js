// What `mfosemo pick` answers under the limits that are typed: the design, its yield, and what holds it back.

const DEVIATIONS = 1.6448536; // to either end of a 90% interval
const HIGHEST_YIELD = 0.999;
const PRECISION = 1e-3; // of a search, as a share of an input's range
const sum = (terms) => terms.reduce((total, term) => total + term, 0);
const listed = (items) => [items.slice(0, -1).join(", "), ...items.slice(-1)].filter(Boolean).join(" and ");
const scoreOf = ({ target }, value) => (target == null ? value : Math.abs(value - target));
const lossOf = (objective, value) => (objective.goal === "maximise" ? -1 : 1) * scoreOf(objective, value);

// Each output's least and greatest value: the problem's constraints, and the typed limits wherever those are tighter.
function outputLimits() {
  return outputs.map((output) => {
    const [least, most] = view.limits.get(output) ?? [];
    return [
      Math.max(output.lower ?? -Infinity, least ?? -Infinity),
      Math.min(output.upper ?? Infinity, most ?? Infinity),
    ];
  });
}

function limitWords([lower, upper]) {
  const [low, high] = [number(lower, 10), number(upper, 10)];
  return lower === -Infinity ? `at most ${high}` : upper === Infinity ? `at least ${low}` : `from ${low} to ${high}`;
}

// The design that is best in `view.best` or, without one, whose worst shortfall is least. A measured one if any passes.
function picked() {
  const offers = [ofKind("measured", "dominated"), ofKind("predicted")].map((offer) => offer.filter(passes));
  const rows = (offers.find((offer) => offer.length) ?? []).map((design) => ({
    design,
    loss: objectives.map((objective, at) => lossOf(objective, design.y[at])),
  }));
  const beats = (a, b) => a.every((loss, at) => loss <= b[at]) && a.some((loss, at) => loss < b[at]);
  let front = rows.filter((row) => !rows.some((other) => beats(other.loss, row.loss)));
  const corner = objectives.map(({ goal, reference }) => (goal === "maximise" ? -reference : reference));
  const inside = front.filter(({ loss }) => loss.every((value, at) => value < corner[at]));
  if (view.best == null && !record.inferred && inside.length) front = inside;
  const ends = objectives.map((_, at) => extent(front.map(({ loss }) => loss[at])));
  for (const row of front) {
    const shortfalls = row.loss.map((loss, at) => (loss - ends[at][0]) / (ends[at][1] - ends[at][0] || 1));
    row.order = [view.best == null ? Math.max(...shortfalls) : row.loss[view.best], sum(shortfalls), row.loss[0]];
  }
  return front.sort((a, b) => a.order.map((key, at) => key - b.order[at]).find(Boolean) ?? 0)[0]?.design;
}

// The normal distribution function, to seven digits, by formula 26.2.17 of Abramowitz and Stegun.
function normal(z) {
  const t = 1 / (1 + 0.2316419 * Math.abs(z));
  const series = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  const tail = (series * Math.exp(-0.5 * z * z)) / Math.sqrt(2 * Math.PI);
  return z > 0 ? 1 - tail : tail;
}

// One output's medians among a design's parts, and the widths of their intervals below and above.
function partsOf({ parts: { mean, unit, weights } }, output) {
  return weights[output].map((own, series) => {
    const values = new Float64Array(record.patterns[0].length).fill(mean[output][series]);
    own.forEach((weight, at) => {
      const [pattern, factor] = [record.patterns[at], weight * unit[output]];
      for (let part = 0; part < values.length; part++) values[part] += factor * pattern[part];
    });
    return values;
  });
}

// The shares of a design's parts that keep the limits, as `picking._judged` finds them.
function yieldOf(design) {
  const limits = outputLimits();
  if (!design.parts || !limits.flat().some(Number.isFinite)) return null;
  if (design.yields?.key === String(limits)) return design.yields;
  const count = record.patterns[0].length;
  const [chance, room] = [1, Infinity].map((value) => new Float64Array(count).fill(value));
  const deviations = (gap, width) => (width > 0 ? (DEVIATIONS * gap) / width : gap < 0 ? -Infinity : Infinity);
  const each = limits.flatMap(([lower, upper], output) => {
    if (lower === -Infinity && upper === Infinity) return [];
    const [median, below, above] = partsOf(design, output);
    const chances = median.map((value, part) => {
      const under = deviations(upper - value, (upper > value ? above : below)[part]);
      const over = deviations(value - lower, (lower < value ? below : above)[part]);
      const own = Math.max(normal(under) + normal(over) - 1, 0);
      chance[part] *= own;
      room[part] = Math.min(room[part], under, over);
      return own;
    });
    return [{ name: outputs[output].name, words: limitWords([lower, upper]), share: sum(chances) / count }];
  });
  const [expected, beyond] = [sum(chance) / count, (least) => room.filter((own) => own >= least).length / count];
  const [lower, upper] = [Math.min(expected, beyond(DEVIATIONS)), Math.max(expected, beyond(-DEVIATIONS))];
  return (design.yields = { key: String(limits), expected, lower, upper, each });
}

// No yield is said to reach a figure that it misses, or one that the parts cannot tell.
const shownYield = (share) => (share == null ? null : Math.min(Math.floor(1000 * share + 1e-9), 999) / 10);

function whenMade(design) {
  const found = yieldOf(design);
  if (!found) return design.made;
  const text = (share) => `${share > HIGHEST_YIELD ? "over " : ""}${shownYield(share)}%`;
  const [kept, low, high] = [found.each.map(({ name, words }) => `${name} ${words}`), found.lower, found.upper];
  const doubt =
    text(low) === text(high) ? "" : ` Given the model's doubt, it may be from ${text(low)} to ${text(high)}.`;
  const lines = [
    `Its yield is ${text(found.expected)}: that share of parts is expected to have ${listed(kept)}.${doubt}`,
  ];
  if (found.each.length > 1 && found.expected <= HIGHEST_YIELD)
    lines.push(`Limit by limit, it is ${listed(found.each.map(({ name, share }) => `${text(share)} for ${name}`))}.`);
  return [...lines, ...design.made];
}

// One value of a `relaxing.sketches` around one start: `at` gives it with its slopes, and `size` is how much it varies.
function curveOf(sketch, start, column, count) {
  const [base, terms, log] = [sketch.values, sketch.curves, sketch.logs].map((table) => table[start][column]);
  function at(x) {
    const slopes = terms.slice(0, count);
    let [change, term] = [sum(slopes.map((slope, i) => slope * x[i])), count];
    for (let i = 0; i < count; i++) {
      for (let j = i; j < count; j++, term++) {
        change += terms[term] * x[i] * x[j];
        slopes[i] += terms[term] * x[j];
        slopes[j] += terms[term] * x[i];
      }
    }
    x.forEach((own, i) => {
      change += terms[term + i] * own ** 3;
      slopes[i] += 3 * terms[term + i] * own ** 2;
    });
    const value = log ? base * Math.exp(change) : base + change;
    return { value, slopes: log ? slopes.map((slope) => slope * value) : slopes };
  }
  const steepest = Math.max(0, ...terms.map((term, at) => Math.abs(term) / (at < count ? 1 : 10)));
  return { at, size: Math.max(steepest * (log ? Math.abs(base) : 1), 1e-9 * Math.abs(base)) || 1 };
}

// Where, in a box, `sign` times one curve is least while all keep their bounds, by an augmented Lagrangian.
function lowest(curves, goal, sign, bounds, [least, most]) {
  const STIFFNESS = 30;
  const clipped = (x) => x.map((value, i) => Math.min(Math.max(value, least[i], -0.5), most[i], 0.5));
  const outside = (value, [lower, upper]) => value - Math.min(Math.max(value, lower), upper);
  let shifts = bounds.map(() => 0); // the multipliers, in each curve's own unit
  function judged(x) {
    const found = { x, merit: 0, slopes: x.map(() => 0), shifts: [], miss: 0 };
    bounds.forEach((ends, column) => {
      const [{ value, slopes }, { size }] = [curves[column].at(x), curves[column]];
      const [excess, weight] = [outside(value + shifts[column], ends) / size, column === goal ? sign : 0];
      found.merit += (weight * value) / size + (STIFFNESS * excess ** 2) / 2;
      slopes.forEach((slope, i) => (found.slopes[i] += ((weight + STIFFNESS * excess) * slope) / size));
      found.shifts.push(excess * size);
      found.miss = Math.max(found.miss, Math.abs(outside(value, ends)) / size);
    });
    return found;
  }
  let here = { x: clipped(least.map(() => 0)) };
  for (let round = 0; round < 16; round++) {
    here = judged(here.x);
    for (let [tries, step] = [0, 0.1]; tries < 120 && step > 1e-7; tries++) {
      const next = judged(clipped(here.x.map((value, i) => value - step * here.slopes[i])));
      [here, step] = next.merit < here.merit ? [next, 1.5 * step] : [here, step / 3];
    }
    shifts = here.shifts;
  }
  return here.miss <= PRECISION ? here.x : null;
}

// The least loss of one case of a sketch, the doubt about it, and the smallest gain that is not the search's own error.
function solved(sketch, bounds, goal) {
  const [objective, { reach }] = [objectives[goal], sketch];
  const found = sketch.values.flatMap((values, start) => {
    const curves = values.map((_, column) => curveOf(sketch, start, column, reach[0].length));
    const falling = objective.target == null ? objective.goal !== "maximise" : values[goal] > objective.target;
    // The distance has a kink at the target, so a search stays on the side that it starts from.
    const side = falling ? [objective.target ?? -Infinity, Infinity] : [-Infinity, objective.target ?? Infinity];
    const x = lowest(curves, goal, falling ? 1 : -1, bounds.with(goal, side), reach);
    if (!x) return [];
    const [value, doubt] = [goal, bounds.length + goal].map((column) => curves[column].at(x).value);
    return [{ loss: lossOf(objective, value), doubt, noise: 3 * PRECISION * curves[goal].size }];
  });
  return found.sort((a, b) => a.loss - b.loss)[0];
}

function noWorse({ goal, target }, value) {
  if (target != null) return [Math.min(value, 2 * target - value), Math.max(value, 2 * target - value)];
  return goal === "maximise" ? [value, Infinity] : [-Infinity, value];
}

// What could be gained with nothing relaxed, and with each bound and limit relaxed, as `relaxing.rooms` finds it.
function roomOf({ sketch, y }, goal, limits) {
  const sums = sketch.sums.map(([lower, upper]) => [lower ?? -Infinity, upper ?? Infinity]);
  const stated = [...limits.with(goal, [-Infinity, Infinity]), ...sums];
  const bounds = stated.map((ends, at) =>
    ends.map((end, side) =>
      at < objectives.length && !Number.isFinite(end) ? noWorse(outputs[at], y[at])[side] : end,
    ),
  );
  const [plain, ...wider] = sketch.cases;
  const now = solved(plain, bounds, goal);
  if (!now) return null;
  const tried = wider.map((each) => [each.relaxed, solved(each, bounds, goal)]);
  stated.forEach((ends, at) =>
    ends.forEach((value, side) => {
      if (!Number.isFinite(value) || ends[0] >= ends[1]) return;
      const sizes = [Math.abs(value), sketch.spans[at]].filter(Boolean);
      const relaxed = value + (2 * side - 1) * Number((0.1 * (sizes.length ? Math.min(...sizes) : 1)).toPrecision(2));
      const what = { name: [...outputs, ...record.rules][at].name, kind: "limit", side: side ? "upper" : "lower" };
      const found = solved(plain, bounds.with(at, bounds[at].with(side, relaxed)), goal);
      tried.push([{ ...what, value, relaxed }, found]);
    }),
  );
  const gainOf = (before, after) => (after && before - after.loss > after.noise ? before - after.loss : 0);
  const bottlenecks = tried.map(([what, found]) => ({ ...what, gain: gainOf(now.loss, found), doubt: found?.doubt }));
  const value = lossOf(objectives[goal], y[goal]);
  return {
    value,
    gain: gainOf(value, now),
    gaining: bottlenecks.filter(({ gain }) => gain).sort((a, b) => b.gain - a.gain),
  };
}

function heldBack(design) {
  const [goal, limits] = [view.best ?? 0, outputLimits()];
  if (design.held && !goal && !outputs.slice(1).some((output) => view.limits.has(output))) return design.held;
  if (!design.sketch) return ["To find out, give its inputs and your limits to the command mfosemo predict."];
  const room = roomOf(design, goal, limits);
  if (!room) return ["The model finds no design near it that keeps every limit without being worse."];
  const { name, target } = objectives[goal];
  function change(gain) {
    const share = (100 * gain) / Math.abs(room.value);
    const words = share < 0.01 ? "under 0.01" : share < 10 ? number(share, 2) : Math.round(share);
    const verb = objectives[goal].goal === "maximise" ? "raise" : "lower";
    const what = target == null ? `${verb} ${name}` : `bring ${name} nearer to ${number(target, 10)}`;
    return `${what} by about ${number(gain, 2)}${share < 99.5 ? ` (${words}%)` : ""}`;
  }
  const lines = room.gaining.slice(0, 5).map((each) => {
    const moving = `Moving the ${each.side} ${each.kind} of ${each.name} from ${number(each.value, 6)}`;
    const doubt = each.doubt > each.gain ? ", which is within the doubt of the model" : "";
    return `${moving} to ${number(each.relaxed, 6)} would ${change(each.gain)}${doubt}.`;
  });
  if (!lines.length) lines.push(`No bound or limit does: relaxing any one of them would not improve ${name}.`);
  if (room.gain) lines.push(`With nothing relaxed, a design near it may already ${change(room.gain)}.`);
  const others = objectives.flatMap((other, at) => {
    const freed = noWorse(other, 0).some((end, side) => Number.isFinite(end) && Number.isFinite(limits[at][side]));
    return at === goal ? [] : [`${other.name} ${freed ? limitWords(limits[at]) : "no worse"}`];
  });
  if (inputs.some((input) => input.tolerance)) others.push("no margin for scatter");
  if (room.gaining.length || room.gain)
    lines.push(`These are the model's estimates${others.length ? ", with " : ""}${listed(others)}.`);
  return lines;
}
