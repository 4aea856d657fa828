// Diagrams, continuations and equilibria.

const ORBITS_PER_RUN = 7;
const MOST_LISTED = 500;

function showPoints() {
  const points = scene.points, count = points.branch.length, orbits = points.orbits;
  const quantities = new Map(points.quantities.map((each) => [each.name, { low: each.high, ...each }]));
  const text = (name, row) => points.texts[name]?.words[points.texts[name].codes[row]] ?? "";
  const detail = (row) => (text("detail", row) === scene.types[text("type", row)] ? "" : text("detail", row));
  const high = (name, row) => quantities.get(name).high[row];
  const low = (name, row) => quantities.get(name).low[row];
  const isLog = (name) => quantities.get(name).log;
  const over = new Map(scene.over.map(([name, ...ends]) => [name, ends]));
  const specials = range(0, count).filter((row) => text("label", row));
  const state = { names: [...scene.usual], row: undefined, place: undefined };
  const raster = scene.raster && new Raster(scene.raster);
  const shaded = () => raster?.has(state.names);
  const movingAxes = () => state.names.filter((name) => scene.moving.includes(name)).length;
  const hasOrbit = (row) => orbits && orbits.shown[row] === row;

  function orbit(row) {
    const width = scene.moving.length + 1, nodes = range(orbits.starts[row], orbits.starts[row + 1]);
    const column = (k) => nodes.map((node) => orbits.nodes[node * width + k]);
    const of = (name) => {
      const k = scene.moving.indexOf(name);
      return k < 0 ? nodes.map(() => high(name, row)) : onCircle(name, column(k + 1));
    };
    return { times: column(0), of };
  }

  // Where a point is drawn: at its extremes, or on its orbit if that is what the chart shows.
  function places(row) {
    if (hasOrbit(row) && movingAxes() && (scene.discrete || movingAxes() > 1)) {
      const [xs, ys] = state.names.map(orbit(row).of);
      return xs.slice(0, scene.discrete ? -1 : 1).map((x, k) => [x, ys[k]]);
    }
    const [upper, lower] = [high, low].map((end) => state.names.map((name) => end(name, row)));
    return String(upper) === String(lower) ? [upper] : [upper, lower];
  }

  function lineTrace({ name, line, runs }, fills) {
    const trace = new Trace(state.names, { name, line: { ...line } }), drawn = new Set();
    // Mirror images coincide in projection, and two dashed lines would look like one solid line.
    const add = (xs, ys, rows) => {
      const ends = [0, xs.length - 1].map((k) => [xs[k], ys[k]].map((x) => digits(x, 5)).join());
      const key = [...ends.sort(), digits(ys.reduce((a, b) => a + b), 4)].join();
      if (!drawn.has(key)) trace.add(xs, ys, rows);
      drawn.add(key);
    };
    for (const run of runs) {
      const rows = range(...run), kept = rows.filter(hasOrbit);
      if (kept.length && movingAxes() && scene.discrete) {
        const paths = kept.map(places);
        trace.data.line.width = Math.min(line.width, name === "unstable cycle" ? 0.6 : 1.6);
        paths[0].forEach((_, k) => trace.add(...[0, 1].map((j) => paths.map((path) => path[k]?.[j])), kept));
      } else if (kept.length && movingAxes() > 1 && over.size === 1) {
        trace.data.line.width = 1.2;
        const spread = range(0, ORBITS_PER_RUN).map((k) => Math.round((k * (kept.length - 1)) / (ORBITS_PER_RUN - 1)));
        for (const k of new Set(spread)) trace.add(...state.names.map(orbit(kept[k]).of), kept[k]);
      } else {
        const [upper, lower] = [high, low].map((end) => state.names.map((each) => rows.map((row) => end(each, row))));
        add(...upper, rows);
        if (String(upper) === String(lower)) continue;
        add(...lower, rows);
        const [x, y] = [0, 1].map((k) => [...upper[k], ...[...lower[k]].reverse()]);
        if (name === "stable cycle") fills.push({ type: "scatter", mode: "none", x, y, fill: "toself", fillcolor: "rgba(0,114,178,0.1)", hoverinfo: "skip" });
      }
    }
    return trace;
  }

  function markerTrace({ name, marker, rows }) {
    const small = scene.discrete && name.endsWith("sampled") ? { size: 2.5 } : {};
    const trace = new Trace(state.names, { name, marker: { ...marker, ...small }, cliponaxis: false });
    for (const row of rows) {
      const all = places(row), shown = text("type", row) && all.length > 2 ? [topOf(all)] : all;
      trace.add(shown.map((each) => each[0]), shown.map((each) => each[1]), row);
    }
    return trace;
  }

  const topOf = (all) => all.reduce((a, b) => (b[1] > a[1] ? b : a));

  // A flow's states peak at different times, so its dots show against one state only.
  function irregularTraces() {
    const { name, marker, columns } = points.irregular ?? {}, of = new Map(columns);
    if (!state.names.every((each) => of.has(each)) || !movingAxes() || (movingAxes() > 1 && !scene.discrete)) return [];
    return [new Trace(state.names, { name, marker }).add(...state.names.map((each) => of.get(each)))];
  }

  function doubts() {
    const k = state.names.indexOf(scene.free[0]), [along, across] = k ? "yx" : "xy";
    return scene.about.warnings.filter(([, stretch]) => stretch && k >= 0).map(([, [from, to]]) => ({
      type: "rect", layer: "below", fillcolor: "#E69F00", opacity: 0.22, line: { color: "#E69F00", width: 4 },
      [`${along}0`]: from, [`${along}1`]: to, [`${across}ref`]: "paper", [`${across}0`]: 0, [`${across}1`]: 1,
    }));
  }

  async function draw() {
    const under = shaded() ? [raster.trace(state.names)] : [];
    const lines = points.lines.map((each) => lineTrace(each, under));
    const axes = state.names.map((name, k) => axis(name, state.logs[k], {
      showgrid: !shaded(), ...(over.has(name) && scene.whole ? span(...over.get(name), state.logs[k]) : {}),
    }));
    const marksLast = (a, b) => (text("type", a) === "UZ") - (text("type", b) === "UZ");
    raster?.list(shaded());
    await chart.draw({
      traces: [...irregularTraces(), ...lines, ...points.markers.map(markerTrace)], under, axes, shapes: doubts(),
      labels: [...specials].sort(marksLast).map((row) => [text("label", row), ...topOf(places(row))]),
      ...(shaded() && raster.over(state.names)),
    });
    await mark();
  }

  function mark() {
    if (state.row === undefined) return chart.mark(state.place && shaded() ? [state.names.map((name) => state.place.get(name))] : []);
    const at = places(state.row), line = { color: CHOSEN, width: 1.5, dash: "dot" };
    const bar = at.length === 2 && !scene.discrete ? [{ type: "line", x0: at[0][0], y0: at[0][1], x1: at[1][0], y1: at[1][1], line }] : [];
    return chart.mark(at.slice(0, 32), bar);
  }

  function heading(row) {
    const [kind, type, label, stability] = ["kind", "type", "label", "stability"].map((name) => text(name, row));
    const what = scene.types[kind] ? `On a curve: ${scene.types[kind]}` : stability === "undefined" || stability === "non-hyperbolic" ? kind : stability;
    return type && type !== "UZ" ? `${label || type}: ${scene.types[type] ?? type}` : (label && `${label}: `) + (label ? what : capital(what));
  }

  function sentences(row) {
    const said = [], unstable = points.unstable[row], stop = text("stop", row);
    if (detail(row) && text("type", row) !== "UZ") said.push(capital(detail(row)));
    const noun = spectrumOf("multipliers", row).length ? "multiplier" : ROOT.toLowerCase();
    if (stop === "sampled") said.push("Found by a run in time, and not followed");
    else if (unstable >= 0) said.push(unstable ? counted(unstable, `unstable ${noun}`) : `No unstable ${noun}`);
    if (stop && stop !== "sampled") said.push(stop === "closed" ? "The branch closes here" : `The branch ends here: ${stop}`);
    said.push(`Point ${points.positions[row]}, on branch ${points.branch[row]}`);
    for (const [warning, stretch] of scene.about.warnings) {
      const value = stretch && high(scene.free[0], row);
      if (stretch && stretch[0] <= value && value <= stretch[1]) said.push(`Warning: ${warning}`);
    }
    return said.join(". ") + ".";
  }

  function details(row) {
    const shown = [...quantities.keys()].filter((name) => !Number.isNaN(high(name, row)));
    const rank = (name) => (scene.free.includes(name) ? 0 : scene.moving.includes(name) ? 2 : 1);
    const rows = shown.sort((a, b) => rank(a) - rank(b)).map((name) => {
      const ends = [low, high].map((end) => digits(end(name, row), [9, 7, 5][rank(name)]));
      return [name, [...new Set(ends)].join(" to ")];
    });
    return [...rows, ...points.further.filter((each) => each[0] === row && !quantities.has(each[1])).map((each) => each.slice(1))];
  }

  function command(row) {
    const { shell, file, labels, ranges } = scene.commands;
    const from = new Map(labels).get(text("label", row)) ?? points.positions[row];
    if (!ranges.length) return "";
    if (shell) return `bifkit continuation ${file} --from ${from}${ranges.map(([name, a, b]) => ` --over ${assignments([[name, `${a}:${b}`]])}`).join("")}`;
    return `bk.continuation(model, ${assignments(ranges.map(([name, a, b]) => [name, `(${a}, ${b})`]))}, bk.point(result, ${from}))`;
  }

  function spectrumOf(name, row) {
    const { pairs, starts } = points[name] ?? {};
    return pairs ? range(starts[row], starts[row + 1]).map((k) => [pairs[2 * k], pairs[2 * k + 1]]) : [];
  }

  function select(row) {
    if (row === undefined) return;
    Object.assign(state, { row, place: undefined });
    describe(heading(row), sentences(row), details(row), command(row));
    const shown = orbits ? orbits.shown[row] : -1, colour = points.unstable[row] > 0 ? VERMILION : BLUE;
    if (shown < 0) {
      linked.time();
      const branch = range(0, count).filter((each) => points.branch[each] === points.branch[row]);
      linked.phase([
        [{ name: "its branch", line: { color: "#b9c0c8", width: 1.2 } }, (name) => branch.map((each) => high(name, each))],
        [pathLook(colour, 1), (name) => [high(name, row)]],
      ]);
    } else {
      const path = orbit(shown), at = scene.free.map((name) => `${name} = ${digits(high(name, shown))}`).join(", ");
      linked.time(shown === row ? "Orbit in time" : `The nearest orbit in this page, at ${at}`, path);
      linked.phase([[pathLook(colour, path.times.length), path.of]]);
    }
    const multipliers = spectrumOf("multipliers", row);
    linked.spectrum(multipliers.length ? multipliers : spectrumOf("eigenvalues", row), multipliers.length > 0);
    highlight(row);
    return mark();
  }

  function selectRegion(x, y) {
    state.row = undefined;
    state.place = new Map(state.names.map((name, k) => [name, [x, y][k]]));
    const [[first, a, b], [second]] = scene.commands.ranges, fixed = assignments([[second, digits(state.place.get(second))]]);
    const section = scene.commands.shell
      ? `bifkit diagram ${scene.commands.file} --set ${fixed} --over ${assignments([[first, `${a}:${b}`]])} -o section`
      : `bk.diagram(model.with_parameters(**${fixed}), ${assignments([[first, `(${a}, ${b})`]])})`;
    const regime = raster.entry(raster.cellAt(state.place));
    describe(`Regime ${regime.tag}`, `${capital(regime.words)}.`, [...state.place].map(([name, value]) => [name, digits(value)]), section);
    for (const name of ["time", "phase", "spectrum"]) panel(name);
    highlight();
    mark();
  }

  const listed = new Map();
  function highlight(chosen) {
    for (const [row, line] of listed) line.classList.toggle("chosen", row === chosen);
  }

  function listSpecials() {
    const numbers = [...scene.free, ...(quantities.has("period") ? ["period"] : [])];
    const cells = (tag, texts) => texts.map((each) => element(tag, {}, each));
    for (const row of specials.slice(0, MOST_LISTED)) {
      const values = numbers.map((name) => (Number.isNaN(high(name, row)) ? "" : digits(high(name, row), 8)));
      const words = [text("label", row), scene.types[text("type", row)] ?? "", ...values, detail(row)];
      const onkeydown = (event) => event.key === "Enter" && select(row);
      listed.set(row, element("tr", { tabIndex: 0, onclick: () => select(row), onkeydown }, ...cells("td", words)));
    }
    const head = element("thead", {}, element("tr", {}, ...cells("th", ["label", "type", ...numbers, "detail"])));
    byId("specials").append(head, element("tbody", {}, ...listed.values()));
    if (specials.length > MOST_LISTED) scene.about.thinned.push(`the table lists ${MOST_LISTED} of ${specials.length} special points`);
    byId("specials-box").hidden = !specials.length;
  }

  // Left and right go along the branch, and up and down through the special points.
  function step(along, across) {
    const row = state.row ?? 0;
    if (across) return select(across < 0 ? specials.find((each) => each > row) : specials.findLast((each) => each < row));
    const next = row + along, alone = points.branch[row - 1] !== points.branch[row] && points.branch[row + 1] !== points.branch[row];
    if (next >= 0 && next < count && (alone || points.branch[next] === points.branch[row])) select(next);
  }

  function zoomTo([from, to]) {
    const k = state.names.indexOf(scene.free[0]), [a, b] = over.get(scene.free[0]);
    const margin = Math.max((to - from) / 2, (b - a) / 200);
    const { range: ends } = span(Math.max(a, from - margin), Math.min(b, to + margin), state.logs[k]);
    if (k >= 0 && ends) Plotly.relayout(chart.div, { [`${"xy"[k]}axis.range`]: ends });
    chart.div.scrollIntoView({ block: "nearest" });
  }

  const names = [...quantities.keys()];
  axisControls(state, [names, names], isLog, draw);
  linked.setUp(scene.moving, isLog, () => select(state.row));
  listSpecials();
  chart.onClick((row, x, y) => (row === undefined && shaded() ? selectRegion(x, y) : select(row)));
  describe(count ? "Nothing is selected" : "This result has no points", "");
  return {
    step, zoomTo,
    hint: `Click a point${raster ? " or a region" : ""}. ← → step along its branch, and ↑ ↓ through the special points.`,
    start: () => draw().then(() => count && select(specials.find((row) => text("type", row) !== "UZ") ?? 0)),
  };
}
