// The controls: pick a sample, a confidence level and a part of the field.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [samplePicker, levelPicker, viewPicker] = ["sample", "level", "view"].map(element);
const opened = {};

function bytesOf(text) {
  return Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
}

function halfFloat(bits) {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024, sign = bits >> 15 ? -1 : 1;
  return exponent === 31 ? NaN : sign * (exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14);
}

function unpack({ origin, unit, bytes, data: text }) {
  const view = new DataView(bytesOf(text).buffer);
  const read = {
    2: (at) => halfFloat(view.getUint16(at, true)),
    4: (at) => view.getFloat32(at, true),
    8: (at) => view.getFloat64(at, true),
  }[bytes];
  return Float64Array.from({ length: view.byteLength / bytes }, (_, k) => origin + unit * read(k * bytes));
}

/** The fields of a pane at one level, in absolute values or about the centre. */
function fieldsOf(pane, level, relative) {
  const center = unpack(pane.center).map((value) => (relative ? 0 * value : value));
  const moved = (packed, sign) => unpack(packed).map((value, k) => center[k] + sign * value);
  return {
    center,
    prediction: moved(pane.prediction, 1),
    lower: moved(pane.below[level], -1),
    upper: moved(pane.above[level], 1),
    truth: moved(pane.error, 1),
    outside: bytesOf(pane.outside).map((levels) => levels > level),
  };
}

function canvases(labels, layout) {
  element("pictures").className = layout;
  const made = labels.map((ariaLabel) => Object.assign(document.createElement("canvas"), { role: "img", ariaLabel }));
  // The old height is held while the pictures are swapped, or the page would jump.
  element("pictures").style.minHeight = `${element("pictures").offsetHeight}px`;
  element("pictures").replaceChildren(...made);
  return made;
}

// Axes span the highest level, so that a set is seen to grow with the level.
function showCurve(view, pane, level) {
  const titles = ["The truth and its bounds", "The same, about the centre"];
  canvases(titles, "").forEach((canvas, relative) => {
    const { prediction, lower, upper, truth } = fieldsOf(pane, data.levels.length - 1, relative);
    const fields = fieldsOf(pane, level, relative), label = relative ? view.deviation : view.label;
    drawCurve(canvas, titles[relative], label, view.axes[0], fields, padded(extent(prediction, lower, upper, truth), 0.06));
  });
  return "Black: the truth. Green: the prediction. Blue: the bounds, and their centre (dashed). Orange marks on the axis: out of bounds.";
}

function showMaps(view, pane, level) {
  const fields = fieldsOf(pane, level, false), { prediction, lower, upper, truth, outside } = fieldsOf(pane, level, true);
  const half = upper.map((value, k) => (value - lower[k]) / 2), error = truth.map((value, k) => value - prediction[k]);
  const ratio = truth.map((value, k) => (value === 0 ? 0 : value / (value > 0 ? upper[k] : -lower[k])));
  const values = extent(fields.prediction, fields.center, fields.truth), peak = extent([0], error.map(Math.abs))[1];
  const named = (title) => (view.units ? `${title} (${view.units})` : title);
  const maps = [
    [named("Prediction"), fields.prediction, data.colours.value, values],
    [named("Centre of the set"), fields.center, data.colours.value, values],
    [named("Truth"), fields.truth, data.colours.value, values],
    [named("Truth minus prediction"), error, data.colours.signed, [-peak, peak]],
    [named("Half-width"), half, data.colours.size, [0, extent([0], half)[1]]],
    ["Error over half-width", ratio, data.colours.ratio, [-1, 1], outside],
  ];
  canvases(maps.map(([title]) => title), view.wide ? "wide" : "").forEach((canvas, k) => {
    drawMap(canvas, maps[k][0], view, ...maps[k].slice(1));
  });
  const key = "The last map has the truth minus the centre, with the bounds at −1 and 1. Black cells are out of bounds.";
  return view.mesh?.radii ? `${key} Each dot is a node.` : key;
}

function showOutputs(view, pane, level) {
  const { prediction, lower, upper, truth } = fieldsOf(pane, data.levels.length - 1, false);
  const ranges = Array.from(truth, (value, k) => padded(extent([value, prediction[k], lower[k], upper[k]]), 0.04));
  drawOutputs(canvases(["The truth and the bounds of each output"], "stacked")[0], view, fieldsOf(pane, level, false), ranges);
  return "Dot: the truth, orange if it is out of bounds. Green: the prediction. Blue: the bounds and their centre.";
}

function show() {
  const sample = data.samples[samplePicker.selectedIndex], level = levelPicker.selectedIndex;
  const packed = data.views[viewPicker.value], pane = sample.panes[viewPicker.value];
  const axes = packed.axes.map((axis) => ({ ...axis, places: unpack(axis.places), edges: unpack(axis.edges) }));
  data.samples.forEach(({ name, inside }, k) => {
    samplePicker.options[k].text = `${name}: ${data.words[Number(inside[level])]}`;
  });
  element("status").textContent = `Sample ${sample.name} at ${data.levels[level]}. ${sample.status[level]}`;
  element("status").className = sample.inside[level] ? "" : "outside";
  element("coverage").textContent = data.coverage[level];
  const draw = axes.length === 2 ? showMaps : axes[0].names ? showOutputs : showCurve;
  const masked = draw !== showOutputs && unpack(pane.error).some(Number.isNaN);
  const mesh = packed.mesh && (opened[packed.mesh] ??= openMesh(data.meshes[packed.mesh]));
  element("key").textContent = draw({ ...packed, axes, mesh }, pane, level) + (masked ? " Grey: masked or missing." : "");
  element("pictures").style.minHeight = "";
}

/** Offer the parts that the chosen sample has, and keep the chosen part unless `toWorst`, as for one that fails. */
function chooseSample(toWorst) {
  const sample = data.samples[samplePicker.selectedIndex], keys = Object.keys(sample.panes);
  const name = (key) => data.views[key].title + (key === sample.worstView ? " (has the worst cell)" : "");
  const same = keys.find((key) => data.views[key].title === data.views[viewPicker.value]?.title);
  viewPicker.replaceChildren(...keys.map((key) => new Option(name(key), key)));
  viewPicker.value = toWorst ? sample.worstView : (same ?? sample.worstView);
  viewPicker.parentElement.hidden = keys.length < 2;
  show();
}

samplePicker.append(...data.samples.map(({ name, place }) => new Option(name, place)));
levelPicker.append(...data.levels.map((level) => new Option(level)));
samplePicker.value = data.first;
levelPicker.selectedIndex = data.level;
samplePicker.addEventListener("change", () => chooseSample(!data.samples[samplePicker.selectedIndex].inside[levelPicker.selectedIndex]));
levelPicker.addEventListener("change", show);
viewPicker.addEventListener("change", show);
window.addEventListener("resize", show);
for (const link of document.querySelectorAll("a[data-sample]")) {
  link.addEventListener("click", () => {
    samplePicker.value = link.dataset.sample;
    levelPicker.selectedIndex = data.level;
    chooseSample(true);
  });
}
chooseSample(true);
