// The scene that Python wrote, and text. A user's text enters the page only as `textContent`,
// or through `plain` where Plotly would read it as markup.

const ARRAYS = { f4: Float32Array, f8: Float64Array, i2: Int16Array, i4: Int32Array };

function unpacked(key, value) {
  if (!(value && Object.hasOwn(ARRAYS, value.packed))) return value;
  const bytes = Uint8Array.from(atob(value.data), (each) => each.charCodeAt(0));
  return new ARRAYS[value.packed](bytes.buffer);
}

const byId = (id) => document.getElementById(id);
const scene = JSON.parse(byId("scene").textContent, unpacked);
const angles = new Map(Object.entries(scene.angles));
const quotedName = new Map(scene.commands.names);

const plain = (text) => text.replace(/[&<>%]/g, (each) => `&#${each.charCodeAt(0)};`);
const range = (from, to) => Array.from({ length: to - from }, (_, k) => from + k);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function digits(value, count = 6) {
  const rounded = Number(value.toPrecision(count));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The position of the greatest of the increasing `values` that is at most `value`, or 0.
function below(values, value) {
  let [low, high] = [0, values.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (values[middle] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

function nearest(values, value) {
  const k = below(values, value);
  return k + 1 < values.length && values[k + 1] - value < value - values[k] ? k + 1 : k;
}

// An angle that goes round is taken mod its period.
function onCircle(name, values) {
  const period = angles.get(name);
  const turning = period && (scene.discrete || values.some((x) => Math.abs(x - values[0]) > 0.99 * period));
  return turning ? values.map((x) => x - period * Math.floor(x / period)) : values;
}

// A list of the user's numbers, as flags of the shell or as a dictionary of Python.
function assignments(pairs) {
  const joint = scene.commands.shell ? "=" : ": ";
  const items = pairs.map(([name, value]) => quotedName.get(name) + joint + value);
  return scene.commands.shell ? items.join(",") : `{${items.join(", ")}}`;
}
