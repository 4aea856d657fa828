// The words of the page, the keys, and the start.

const MOVES = new Map([["ArrowLeft", [-1, 0]], ["ArrowRight", [1, 0]], ["ArrowUp", [0, 1]], ["ArrowDown", [0, -1]]]);
const shown = scene.points ? showPoints() : scene.path ? showPath() : showGrid();
const { title, subtitle, model, warnings, notes, thinned, version } = scene.about;

for (const [id, text] of Object.entries({
  title, subtitle, model,
  hint: `${shown.hint} Drag to zoom; double-click to reset.`,
  thinned: `Thinned for display: ${thinned.join("; ")}. The result's file has everything.`,
  alert: counted(warnings.length, "warning"),
  version: `Computed by bifkit ${version}. Drawn with Plotly.`,
})) byId(id).textContent = text;
byId("thinned").hidden = !thinned.length;
byId("alert").hidden = !warnings.length;
byId("remarks").hidden = !(warnings.length + notes.length);
byId("notes").append(...notes.map((note) => element("li", {}, note)));
byId("warnings").append(...warnings.map(([warning, stretch]) => {
  const item = element("li", {}, `Warning: ${warning}`);
  if (stretch && shown.zoomTo) {
    const words = `Show ${scene.free[0]} = ${[...new Set(stretch.map((each) => digits(each)))].join(" to ")}`;
    item.append(element("button", { type: "button", onclick: () => shown.zoomTo(stretch) }, words));
  }
  return item;
}));

// In a notebook's frame a link to an anchor would load the notebook.
byId("alert").onclick = (event) => (event.preventDefault(), byId("remarks").scrollIntoView());
// The newer clipboard interface is closed to frames.
byId("copy").onclick = () => (getSelection().selectAllChildren(byId("command")), document.execCommand("copy"));

document.addEventListener("keydown", (event) => {
  if (!MOVES.has(event.key) || event.altKey || event.metaKey || event.target.matches("select, input[type=range]")) return;
  event.preventDefault();
  shown.step(...MOVES.get(event.key));
});

shown.start().then(() => document.body.classList.add("ready"));
