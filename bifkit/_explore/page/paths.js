// Trajectories and attractors.

function showPath() {
  const { times, quantities, summary } = scene.path, rows = range(0, times.length);
  const columns = new Map([["time", { high: times, log: false }], ...quantities.map((each) => [each.name, each])]);
  const of = (name) => onCircle(name, columns.get(name).high);
  const isLog = (name) => (name === ALL ? scene.states.every(isLog) : columns.get(name).log);
  const [first, second] = scene.states;
  const usual = summary.length && second ? [first, second] : ["time", second ? ALL : first];
  const state = { names: usual, row: 0 };
  const heights = () => (state.names[1] === ALL ? scene.states : [state.names[1]]);

  async function draw() {
    const x = state.names[0];
    const traces = heights().map((name, k) =>
      new Trace([x, name], { name, ...pathLook(SERIES[k % SERIES.length], times.length) }).add(of(x), of(name), rows));
    await chart.draw({ traces, axes: state.names.map((name, k) => axis(name, state.logs[k])) });
    await select(state.row);
  }

  function select(row) {
    if (row === undefined) return;
    state.row = row;
    const value = (name) => columns.get(name).high[row], { shell, file } = scene.commands;
    const start = assignments(scene.states.map((name) => [name, value(name)]));
    const command = shell ? `bifkit attractor ${file} --start ${start}` : `bk.attractor(model, ${start})`;
    const reached = scene.states.every((name) => Number.isFinite(value(name)));
    const details = reached ? scene.moving.map((name) => [name, digits(value(name))]) : [];
    describe(`At time ${digits(times[row])}`, reached ? "" : "The run ended before this time.", [...summary, ...details], reached ? command : "");
    const now = { type: "line", x0: times[row], x1: times[row], yref: "paper", y0: 0, y1: 1, line: { color: CHOSEN, width: 1.5 } };
    linked.time("In time", { times, of }, [now]);
    linked.phase([[pathLook(BLUE, times.length), of], [{ marker: { color: CHOSEN, size: 10 } }, (name) => [of(name)[row]]]]);
    return chart.mark(heights().map((name) => [of(state.names[0])[row], of(name)[row]]));
  }

  const names = [...columns.keys()];
  axisControls(state, [names, second ? [...names, ALL] : names], isLog, draw);
  linked.setUp(scene.moving, isLog, () => select(state.row));
  chart.onClick((row, x) => select(row ?? (state.names[0] === "time" ? nearest(times, x) : undefined)));
  const step = (along, across) => select(clamp(state.row + along + across * Math.ceil(times.length / 50), 0, times.length - 1));
  return { step, start: draw, hint: "Click the path. ← → step in time, and ↑ ↓ take longer steps." };
}
