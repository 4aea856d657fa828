// What is shown of a selection: its words, its course in time, phase space and its spectrum.

const ALL = "all states";
const ROOT = scene.delayed ? "Characteristic root" : "Eigenvalue";
const FAR = 4; // a multiplier beyond this would dwarf the unit circle
const NEUTRAL = 1e-5;

function describe(heading, words, details = [], command = "") {
  byId("heading").textContent = heading;
  byId("words").textContent = words;
  byId("details").replaceChildren(...details.map(([name, text, wide]) => element(
    "div", { className: wide || (name + text).length > 34 ? "wide" : "" }, element("dt", {}, name), element("dd", {}, text),
  )));
  byId("command").textContent = command;
  byId("command-box").hidden = !command;
}

function panel(name, title, traces, axes, more = {}) {
  const box = byId(`${name}-box`);
  box.hidden = !traces;
  if (!traces) return;
  byId(`${name}-title`).textContent = title;
  // Ticks that tilt would change the margin of a small panel without end.
  Object.assign(axes[0], { tickangle: 0, automargin: false, nticks: name === "time" ? 0 : 5 });
  Plotly.react(byId(name), traces, layout(...axes, more), { ...CONFIG, displayModeBar: false });
}

// A panel's width changes when its neighbour shows or hides.
for (const name of ["time", "phase", "spectrum"]) {
  const div = byId(name);
  new ResizeObserver(() => div.data && div.offsetParent && Plotly.Plots.resize(div)).observe(div);
}

const pathLook = (colour, count) => (scene.discrete || count === 1
  ? { marker: { color: colour, size: count < 200 ? 7 : 2.5 } }
  : { line: { color: colour, width: count < 3000 ? 1.8 : 0.8 } });

const linked = {
  inTime: null,
  plane: null,

  setUp(names, isLog, refresh) {
    const states = scene.states;
    this.isLog = isLog;
    this.inTime = states[0];
    this.plane = [states[0], names[1] ?? states[0]];
    const choices = states.length > 1 ? [...names, ALL] : names;
    const inTime = (name) => ((this.inTime = name), refresh());
    byId("time-controls").append(chooser("", choices, this.inTime, inTime, "time-y"));
    byId("phase-controls").append(...["x", "y"].map((letter, k) =>
      chooser("", names, this.plane[k], (name) => ((this.plane[k] = name), refresh()), `phase-${letter}`)));
  },

  // `path` has `times`, and `of` gives the values of a name.
  time(title, path, shapes = []) {
    if (!path) return panel("time");
    const names = this.inTime === ALL ? scene.states : [this.inTime];
    const traces = names.map((name, k) => {
      const look = pathLook(SERIES[k % SERIES.length], path.times.length);
      return new Trace(["time", name], { name, ...look }).add(path.times, path.of(name)).data;
    });
    const axes = [axis("time"), axis(this.inTime, names.every(this.isLog))];
    panel("time", title, traces, axes, { shapes, showlegend: names.length > 1 });
  },

  // `layers` are pairs of a look and a function that gives the values of a name.
  phase(layers) {
    const [x, y] = this.plane;
    if (!layers || (scene.states.length < 2 && x === y)) return panel("phase");
    const traces = layers.map(([look, of]) => new Trace(this.plane, look).add(of(x), of(y)).data);
    // Plotly leaves a margin round markers only, so each trace gets unseen ones at its corners.
    const ends = (values) => [Math.min, Math.max].map((end) => values.filter(Number.isFinite).reduce((a, b) => end(a, b), end()));
    traces.push(...traces.map(({ x, y }) => ({ mode: "markers", x: ends(x), y: ends(y), opacity: 0, hoverinfo: "skip" })));
    panel("phase", "Phase space", traces, this.plane.map((name) => axis(name, this.isLog(name))));
  },

  spectrum(values, areMultipliers) {
    if (!values.length) return panel("spectrum");
    const letter = areMultipliers ? "μ" : "λ", reach = Math.max(...values.map((z) => Math.hypot(...z)));
    const dots = { type: "scatter", mode: "markers", x: [], y: [], text: [], hovertemplate: "%{text}<extra></extra>" };
    dots.marker = { size: 9, color: [], symbol: [], line: { width: 1, color: INK } };
    for (const [re, im] of values) {
      const size = Math.hypot(re, im), pull = areMultipliers && size > FAR ? FAR / size : 1;
      const growth = areMultipliers ? size - 1 : re / Math.max(size, NEUTRAL * reach);
      const side = Math.abs(growth) > NEUTRAL ? Math.sign(growth) + 1 : 1;
      dots.x.push(re * pull);
      dots.y.push(im * pull);
      dots.text.push(`${letter} = ${digits(re)}${im ? ` ${im < 0 ? "−" : "+"} ${digits(Math.abs(im))}i` : ""}`);
      dots.marker.color.push([BLUE, "white", VERMILION][side]);
      dots.marker.symbol.push(pull < 1 ? "x" : ["circle", "square", "triangle-up"][side]);
    }
    const turn = range(0, 121).map((k) => (k * Math.PI) / 60);
    const height = Math.max(...dots.y, 0.4 * reach) * 1.1;
    const border = {
      type: "scatter", mode: "lines", hoverinfo: "skip", line: { color: GREY, width: 1 },
      ...(areMultipliers ? { x: turn.map(Math.cos), y: turn.map(Math.sin) } : { x: [0, 0], y: [-height, height] }),
    };
    // Real parts that are rounding errors must not fill the width.
    const width = { type: "scatter", mode: "markers", hoverinfo: "skip", opacity: 0, x: [-0.05 * reach, 0.05 * reach], y: [0, 0] };
    const axes = [axis(`Re ${letter}`), axis(`Im ${letter}`, false, areMultipliers ? { scaleanchor: "x" } : {})];
    const far = areMultipliers && reach > FAR ? " (✖ off the scale)" : "";
    panel("spectrum", areMultipliers ? `Multipliers${far}` : `${ROOT}s`, areMultipliers ? [border, dots] : [border, width, dots], axes);
  },
};
