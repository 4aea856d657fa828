// Classes on a grid: the regimes of planes and sweeps, and basins.

const LATTICE = 60; // samples along each side of the view, among which a region's tag is placed
const BRICKS = 420; // drawn along each side. A zoom draws the cells again, and so shows more.

class Raster {
  constructor({ axes, ends, classes, legend }) {
    const cells = new Int16Array(ends.at(-1));
    ends.forEach((end, k) => cells.fill(classes[k], ends[k - 1] ?? 0, end));
    Object.assign(this, { axes, cells, legend, names: axes.map((each) => each.name) });
    this.cell = axes.map((each) => each.centres.length >> 1); // also gives the slice that shows
    this.edges = axes.map(({ centres, log }) => {
      const at = Array.from(centres, (x) => (log ? Math.log(x) : x)), last = at.length - 1;
      const outer = (end, inner) => (last ? 1.5 * at[end] - 0.5 * at[inner] : at[0] + (inner - 0.5) * -(Math.abs(at[0]) / 10 || 1));
      const edges = [outer(0, 1), ...at.slice(1).map((x, k) => (x + at[k]) / 2), outer(last, Math.max(last - 1, 0))];
      return log ? edges.map(Math.exp) : edges;
    });
  }

  has(names) {
    return names[0] !== names[1] && names.every((name) => this.names.includes(name));
  }

  edgesOf(name) {
    return this.edges[this.names.indexOf(name)];
  }

  classOf(cell) {
    return this.cells[cell.reduce((flat, k, axis) => flat * this.axes[axis].centres.length + k, 0)];
  }

  entry(cell) {
    return this.legend[this.classOf(cell)];
  }

  // `place` maps some names to values. The other dimensions stay in the slice.
  cellAt(place) {
    return this.names.map((name, k) =>
      (place.has(name) ? Math.min(below(this.edges[k], place.get(name)), this.edges[k].length - 2) : this.cell[k]));
  }

  // The cells to draw along an axis, and their edges. `valueAt` takes a share of the view.
  bricks(axis, valueAt) {
    const edges = this.edges[axis], last = edges.length - 2;
    if (last < BRICKS) return [range(0, last + 1), edges];
    const [from, to] = [edges[0], edges.at(-1)];
    valueAt ??= (share) => (this.axes[axis].log ? from * (to / from) ** share : from + share * (to - from));
    const seen = range(0, BRICKS + 1).map((k) => Math.min(below(edges, valueAt(k / BRICKS)), last));
    const cells = [...new Set(seen)].sort((a, b) => a - b);
    const inner = cells.slice(1).map((cell, k) => (edges[cells[k] + 1] + edges[cell]) / 2);
    return [cells, [edges[cells[0]], ...inner, edges[cells.at(-1) + 1]]];
  }

  // With one name, the classes are bands over the whole height.
  trace(names, view) {
    const [i, j] = names.map((name) => this.names.indexOf(name)), cell = [...this.cell];
    const [columns, x] = this.bricks(i, view && ((share) => view.x.value(share * view.box.width)));
    const [rows, y] = j >= 0 ? this.bricks(j, view && ((share) => view.y.value(share * view.box.height))) : [[0], [0, 1]];
    const z = rows.map((row) => {
      if (j >= 0) cell[j] = row;
      return columns.map((column) => ((cell[i] = column), this.classOf(cell)));
    });
    const count = this.legend.length, words = this.legend.map((each) => plain(each.words).replaceAll(", ", "<br>"));
    const where = names.map((name, k) => `${plain(name)} = %{${"xy"[k]}:.5~g}`).join(", ");
    return {
      type: "heatmap", x, y, z, zmin: -0.5, zmax: count - 0.5,
      colorscale: this.legend.flatMap(({ colour }, k) => [[k / count, colour], [(k + 1) / count, colour]]),
      text: z.map((row) => row.map((k) => words[k])), hovertemplate: `<b>%{text}</b><br>${where}<extra></extra>`, showscale: false,
    };
  }

  // What the chart needs to show this raster in the plane of two names, as its first trace.
  over(names) {
    const fine = names.some((name) => this.edgesOf(name).length > BRICKS);
    const zoomed = (view) => {
      const { x, y, z, text } = this.trace(names, view);
      return Plotly.restyle(chart.div, { x: [x], y: [y], z: [z], text: [text] }, 0);
    };
    return { tagsIn: (view) => this.tags(names, view), zoomed: fine ? zoomed : undefined };
  }

  // Each tag goes to the sample that lies deepest within its class.
  tags(names, view) {
    const at = (scale, size) => range(0, LATTICE).map((k) => scale.value(((k + 0.5) / LATTICE) * size));
    const [xs, ys] = [at(view.x, view.box.width), at(view.y, view.box.height)];
    const within = (name, value) => value >= this.edgesOf(name)[0] && value <= this.edgesOf(name).at(-1);
    let seen = xs.map((x) => ys.map((y) => (within(names[0], x) && within(names[1], y)
      ? this.classOf(this.cellAt(new Map([[names[0], x], [names[1], y]]))) : -1)));
    const deepest = new Map(), around = [-1, 0, 1];
    for (let depth = 0; depth < LATTICE / 2; depth++) {
      const found = new Map();
      seen = seen.map((column, i, all) => column.map((k, j) => {
        if (k < 0 || !around.every((a) => around.every((b) => all[i + a]?.[j + b] === k))) return -1;
        found.set(k, found.get(k) ?? []).get(k).push([xs[i], ys[j]]);
        return k;
      }));
      for (const [k, places] of found) deepest.set(k, places[places.length >> 1]);
    }
    return [...deepest].map(([k, place]) => [this.legend[k].tag, ...place]).filter(([tag]) => tag);
  }

  list(shown) {
    byId("regimes").replaceChildren(...(shown ? this.legend : []).map(({ tag, words, colour }) => {
      const swatch = element("span", { className: "swatch" }, tag);
      swatch.style.background = colour;
      return element("div", {}, swatch, words);
    }));
  }
}

function showGrid() {
  const raster = new Raster(scene.raster), census = scene.census;
  const byLength = [...raster.axes].sort((a, b) => (a.centres.length === 1) - (b.centres.length === 1));
  const heights = [...(raster.axes.length > 1 ? raster.names : []), ...(census ? scene.states : [])];
  const flat = byLength[1]?.centres.length > 1 || !census;
  const state = { names: [byLength[0].name, (flat ? byLength[1]?.name : scene.states[0]) ?? ""] };
  const isLog = (name) => raster.axes.some((each) => each.name === name && each.log);
  const valuesAt = (cell) => raster.axes.map(({ name, centres }, k) => [name, centres[cell[k]]]);
  const sliders = element("span"), width = scene.states.length;
  const LOOKS = [
    { name: "stable equilibrium", marker: { color: INK, size: 7 } },
    { name: "unstable equilibrium", marker: { color: VERMILION, size: 7, symbol: "x" } },
    { name: "stability undefined", marker: { color: GREY, size: 7, symbol: "triangle-up" } },
  ];

  // Those of the nearest cell for which the page has them.
  function equilibria(cell) {
    const kept = cell.map((k, axis) => nearest(census.places[axis], k));
    const flat = kept.reduce((sum, k, axis) => sum * census.places[axis].length + k, 0);
    const found = range(census.starts[flat], census.starts[flat + 1]).map((k) => ({
      unstable: census.unstable[k], look: census.unstable[k] < 0 ? 2 : Math.sign(census.unstable[k]),
      of: (name) => census.states[k * width + scene.states.indexOf(name)],
    }));
    return { found, cell: kept.map((k, axis) => census.places[axis][k]) };
  }

  function dotsAlong([x, y]) {
    const i = raster.names.indexOf(x);
    const traces = LOOKS.map((look) => new Trace([x, y], { ...look, marker: { ...look.marker, size: 5 } }));
    for (const k of census.places[i]) {
      const { found } = equilibria(raster.cell.with(i, k));
      for (const each of found) traces[each.look].add([raster.axes[i].centres[k]], [each.of(y)]);
    }
    return traces;
  }

  function portrait([x, y]) {
    return scene.portrait.map(({ columns, ...look }) => {
      const [xs, ys] = [x, y].map((name) => columns[raster.names.indexOf(name)]);
      return new Trace([x, y], look).add(xs, ys ?? xs.map(() => 0.5));
    });
  }

  function showSliders() {
    sliders.replaceChildren(...raster.axes.flatMap(({ name, centres }, k) => {
      if (state.names.includes(name)) return [];
      const value = element("span", {}, digits(centres[raster.cell[k]], 4));
      const slider = element("input", { type: "range", min: 0, max: centres.length - 1 });
      slider.value = raster.cell[k];
      slider.oninput = () => (value.textContent = digits(centres[slider.value], 4));
      slider.onchange = () => ((raster.cell[k] = Number(slider.value)), draw(false));
      return [element("label", {}, name, slider, value)];
    }));
  }

  async function draw(withSliders = true) {
    const [x, y] = state.names, plane = raster.has(state.names), shaded = raster.trace(plane ? state.names : [x]);
    const traces = !census ? portrait(state.names) : plane || x === y ? [] : dotsAlong(state.names);
    const axes = state.names.map((name, k) => {
      const edges = k && !plane ? null : raster.edgesOf(name);
      return axis(name, state.logs[k], { showgrid: false, ...(edges && span(edges[0], edges.at(-1), state.logs[k])) });
    });
    if (!plane && census) {
      const values = traces.flatMap((each) => each.data.y).filter((each) => each > (state.logs[1] ? 0 : -Infinity));
      const [least, most] = [Math.min, Math.max].map((end) => values.reduce((a, b) => end(a, b), values[0] ?? 1));
      const margin = 0.05 * (most - least || 1);
      shaded.y = state.logs[1] ? [least / 1.5, most * 1.5] : [least - margin, most + margin];
    }
    if (!plane && !census) axes[1].visible = false;
    if (withSliders) showSliders();
    raster.list(true);
    await chart.draw({ traces, under: [shaded], axes, ...(plane && raster.over(state.names)) });
    await select(raster.cell);
  }

  function selectRegime(cell, entry, details) {
    const { found, cell: near } = equilibria(cell), alike = raster.classOf(near) === raster.classOf(cell);
    const { shell, file } = scene.commands, values = assignments(valuesAt(cell));
    const rows = (alike ? found : []).map(({ unstable, of }) => [
      unstable > 0 ? counted(unstable, "unstable direction") : unstable ? "undefined" : "stable",
      scene.states.slice(0, 6).map((name) => `${name} = ${digits(of(name), 5)}`).join(", "),
      true,
    ]);
    const where = valuesAt(near).map(([name, value]) => `${name} = ${digits(value, 4)}`).join(", ");
    const aside = String(near) === String(cell) ? "" : alike ? ` The equilibria are those at ${where}.` : " This page does not hold this cell's equilibria.";
    const command = shell ? `bifkit equilibria ${file} --set ${values}` : `bk.equilibria(model.with_parameters(**${values}))`;
    describe(`Regime ${entry.tag}`, `${capital(entry.words)}.${aside}`, [...details, ...rows], command);
    const layers = LOOKS.map((look, k) => [look, (name) => found.filter((each) => each.look === k).map((each) => each.of(name))]);
    linked.phase(alike && found.length ? layers : null);
  }

  function select(cell) {
    raster.cell = cell;
    const entry = raster.entry(cell), place = new Map(valuesAt(cell));
    const details = [...place].map(([name, value]) => [census ? name : `start ${name}`, digits(value)]);
    if (census) selectRegime(cell, entry, details);
    else {
      const { shell, file } = scene.commands, start = assignments([...place]);
      const command = shell ? `bifkit attractor ${file} --start ${start}` : `bk.attractor(model, {**(model.start or {}), **${start}})`;
      describe(capital(entry.words), "", [...details, ...entry.details], command);
    }
    const [x, y] = state.names.map((name) => place.get(name));
    if (raster.has(state.names)) return chart.mark([[x, y]]);
    return chart.mark([], [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: CHOSEN, width: 2 } }]);
  }

  function step(...moves) {
    select(raster.cell.map((k, axis) =>
      clamp(k + (moves[state.names.indexOf(raster.names[axis])] ?? 0), 0, raster.axes[axis].centres.length - 1)));
  }

  axisControls(state, [raster.names, heights], isLog, draw, [sliders]);
  linked.setUp(scene.states, () => false, () => select(raster.cell));
  chart.onClick((_, x, y) => select(raster.cellAt(new Map([[state.names[1], y], [state.names[0], x]]))));
  return { step, start: draw, hint: "Click a cell, or move with the arrow keys." };
}
