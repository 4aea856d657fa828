// What all charts share, and the main chart: its keys, labels, selection and clicks.

const INK = "#1a1a1a", BLUE = "#0072B2", VERMILION = "#D55E00", GREY = "#777777";
const SERIES = [BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", INK, "#882255"];
const CHOSEN = "#E6007E";
const REACH = 9; // pixels from a line within which a click is on it
const MOST_LABELS = 40;
const CONFIG = {
  responsive: true, displaylogo: false, showSendToCloud: false, showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg", filename: "bifkit" },
};

function axis(name, log = false, more = {}) {
  return {
    title: { text: plain(name), standoff: 6 }, type: log ? "log" : "linear", automargin: true,
    showline: true, mirror: true, linecolor: "#8a939c", ticks: "outside", ticklen: 4,
    zeroline: false, gridcolor: "#eef0f2", exponentformat: "power", ...more,
  };
}

function layout(xaxis, yaxis, more = {}) {
  return {
    xaxis, yaxis, showlegend: false, hovermode: "closest", margin: { l: 52, r: 10, t: 8, b: 38 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
    hoverlabel: { bgcolor: "white", bordercolor: "#8a939c", font: { color: INK }, align: "left" },
    ...more,
  };
}

// The rounding errors of a constant must not fill an axis.
const rounded = (value) => Number(value?.toPrecision(11));

// A trace that grows by paths. `rows` holds what a click on each corner selects.
class Trace {
  constructor(names, look) {
    this.periods = names.map((name) => angles.get(name));
    const hover = names.map((name, k) => `${plain(name)} = %{${"xy"[k]}:.6~g}`).join("<br>");
    this.data = {
      type: "scatter", mode: look.line ? "lines" : "markers", x: [], y: [], ...look,
      hovertemplate: `${look.name ? `<b>${plain(look.name)}</b><br>` : ""}${hover}<extra></extra>`,
    };
    this.rows = [];
  }

  add(xs, ys, rows) {
    const push = (x, y, row) => (this.data.x.push(x), this.data.y.push(y), this.rows.push(row));
    const seam = (values, k, period) => Math.abs(values[k] - values[k - 1]) > period / 2;
    for (let k = 0; k < xs.length; k++) {
      if (seam(xs, k, this.periods[0]) || seam(ys, k, this.periods[1])) push(NaN, NaN);
      push(rounded(xs[k]), rounded(ys[k]), Array.isArray(rows) ? rows[k] : rows);
    }
    push(NaN, NaN);
    return this;
  }

  get shows() {
    return this.data.x.some((x, k) => Number.isFinite(x + this.data.y[k]));
  }
}

function chooser(words, names, value, changed, id) {
  const select = element("select", { id }, ...names.map((name) => new Option(name, name)));
  select.value = value;
  select.onchange = () => (changed(select.value), select.blur());
  return element("label", {}, words, select);
}

const GLYPHS = {
  circle: "●○", square: "■□", diamond: "◆◇", "diamond-tall": "⧫◊", "triangle-up": "▲△",
  "triangle-down": "▼▽", "triangle-left": "◀◁", "triangle-right": "▶▷", hexagon: "⬢⬡",
  pentagon: "⬟⬠", octagon: "●○", star: "★☆", cross: "✚✛", x: "✖✕",
};

function keyOf({ line, marker, mode }) {
  if (mode === "markers") {
    const open = marker.color === "#ffffff";
    const key = element("span", {}, GLYPHS[marker.symbol ?? "circle"][Number(open)]);
    Object.assign(key.style, { color: open ? INK : marker.color, fontSize: marker.size < 5 ? "7px" : "" });
    return key;
  }
  const made = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const each of Object.entries(attributes)) node.setAttribute(...each);
    return node;
  };
  const key = made("svg", { width: 26, height: 8 });
  const dashes = line.dash?.includes("px") ? line.dash : "none";
  key.append(made("path", { d: "M0 4H26", stroke: line.color, "stroke-width": line.width, "stroke-dasharray": dashes }));
  return key;
}

const chart = {
  div: byId("chart"),
  traces: [],
  labels: [], // [text, x, y]
  tagsIn: () => [], // the labels of regions in the present view
  shapes: [],

  async draw({ traces, under = [], axes, shapes = [], labels = [], tagsIn = () => [], zoomed }) {
    Object.assign(this, { traces: traces.filter((each) => each.shows), shapes, labels, tagsIn });
    const data = [...under, ...this.traces.map((each) => each.data)];
    const more = { margin: { l: 60, r: 12, t: 30, b: 42 }, shapes, hoverdistance: REACH };
    await Plotly.newPlot(this.div, data, layout(...axes, more), { ...CONFIG, displayModeBar: true, doubleClick: "reset" });
    this.div.on("plotly_relayout", async (change) => {
      if (change.annotations || change.shapes || change.dragmode) return;
      await zoomed?.(this.view());
      this.placeLabels();
    });
    byId("keys").replaceChildren(...this.traces.flatMap(({ data }, k) => {
      const key = element("button", { type: "button", title: "Show or hide" }, keyOf(data), data.name);
      key.onclick = () => {
        const visible = data.visible === false;
        key.setAttribute("aria-pressed", visible);
        Plotly.restyle(this.div, { visible }, under.length + k);
      };
      return data.name ? [key] : [];
    }));
    await this.placeLabels();
  },

  // Between values and pixels from the top left corner of the axes.
  view() {
    const box = this.div.querySelector(".nsewdrag").getBoundingClientRect();
    const scales = ["xaxis", "yaxis"].map((name, k) => {
      const { type, range: ends } = this.div.layout[name];
      const [from, to] = k ? [ends[1], ends[0]] : ends;
      const unit = (k ? box.height : box.width) / (to - from);
      const linear = (value) => (type === "log" ? Math.log10(value) : value);
      const value = (pixel) => (type === "log" ? 10 ** (from + pixel / unit) : from + pixel / unit);
      return { linear, value, pixel: (each) => (linear(each) - from) * unit };
    });
    return { box, x: scales[0], y: scales[1] };
  },

  // A label takes the first free corner of its point. One with no room waits for a zoom.
  placeLabels() {
    const view = this.view(), taken = [], annotations = [];
    const place = (text, x, y, corners, bold) => {
      const [px, py, half] = [view.x.pixel(x), view.y.pixel(y), 3.7 * text.length + 2];
      if (!(px > -1 && px < view.box.width + 1 && py > -1 && py < view.box.height + 1)) return;
      for (const [right, up] of corners) {
        const [cx, cy] = [px + right * (half + 3), py - up * 12];
        const outside = cx < half || cx > view.box.width - half || cy < 7 || cy > view.box.height - 7;
        if (outside || taken.some(([a, b, c]) => Math.abs(a - cx) < half + c && Math.abs(b - cy) < 11.5)) continue;
        taken.push([cx, cy, half]);
        annotations.push({
          text: bold ? `<b>${plain(text)}</b>` : plain(text), x: view.x.linear(x), y: view.y.linear(y),
          xshift: cx - px, yshift: py - cy, showarrow: false, font: { size: bold ? 13 : 11 },
        });
        return;
      }
    };
    for (const [text, x, y] of this.tagsIn(view)) place(text, x, y, [[0, 0]], true);
    taken.push(...this.labels.map(([, x, y]) => [view.x.pixel(x), view.y.pixel(y), 2]));
    for (const [text, x, y] of this.labels) {
      if (annotations.length < MOST_LABELS) place(text, x, y, [[1, 1], [-1, 1], [1, -1], [-1, -1], [1.2, 0], [-1.2, 0]]);
    }
    return Plotly.relayout(this.div, { annotations });
  },

  // Shapes, since changing them does not draw the traces again.
  mark(points, more = []) {
    const rings = points.filter(([x, y]) => Number.isFinite(x + y)).map(([x, y]) => ({
      type: "circle", xsizemode: "pixel", ysizemode: "pixel", xanchor: x, yanchor: y,
      x0: -8, x1: 8, y0: -8, y1: 8, line: { color: CHOSEN, width: 2.5 },
    }));
    return Plotly.relayout(this.div, { shapes: [...this.shapes, ...more, ...rings] });
  },

  // The row of the nearest marker within reach, or else of the nearer end of the nearest step.
  rowAt(px, py, view) {
    let best = { distance: REACH };
    for (const { data, rows } of this.traces.filter((each) => each.data.visible !== false)) {
      const xs = data.x.map(view.x.pixel), ys = data.y.map(view.y.pixel);
      rows.forEach((row, k) => {
        if (row === undefined) return;
        const next = data.mode === "lines" && rows[k + 1] !== undefined ? k + 1 : k;
        const [dx, dy] = [xs[next] - xs[k], ys[next] - ys[k]];
        const share = clamp(((px - xs[k]) * dx + (py - ys[k]) * dy) / (dx * dx + dy * dy || 1), 0, 1);
        const radius = data.mode === "markers" ? data.marker.size / 2 : 0;
        const distance = Math.hypot(xs[k] + share * dx - px, ys[k] + share * dy - py) - radius;
        if (distance < best.distance) best = { distance, row: rows[share > 0.5 ? next : k] };
      });
    }
    return best.row;
  },

  onClick(clicked) {
    this.div.addEventListener("click", (event) => {
      if (!event.target.classList.contains("nsewdrag")) return;
      const view = this.view(), [px, py] = [event.clientX - view.box.left, event.clientY - view.box.top];
      this.div.focus({ preventScroll: true });
      clicked(this.rowAt(px, py, view), view.x.value(px), view.y.value(py));
    });
  },
};

// The axes' choosers. `choices` gives the names for each, and `isLog` how a name begins.
function axisControls(state, choices, isLog, redraw, more = []) {
  const show = () => byId("controls").replaceChildren(...["x", "y"].flatMap((letter, k) => {
    if (!choices[k].length) return [];
    const chosen = (name) => {
      if (name === state.names[1 - k] && choices[1 - k].includes(state.names[k])) {
        [state.names[1 - k], state.logs[1 - k]] = [state.names[k], state.logs[k]];
      }
      [state.names[k], state.logs[k]] = [name, isLog(name)];
      show();
      redraw();
    };
    const box = element("input", { type: "checkbox", id: `log-${letter}`, checked: state.logs[k] });
    box.onchange = () => ((state.logs[k] = box.checked), redraw());
    return [chooser(`${letter} axis`, choices[k], state.names[k], chosen, `axis-${letter}`), element("label", {}, box, "log")];
  }), ...more);
  state.logs = state.names.map(isLog);
  show();
}

function span(low, high, log) {
  if (!log) return { range: [low, high] };
  return low > 0 ? { range: [Math.log10(low), Math.log10(high)] } : {};
}
