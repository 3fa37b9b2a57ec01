// Curves, maps and lists of outputs on a canvas. Names are only ever drawn as text.

const INK = "#1a1a1a", SOFT = "#595959", BLUE = "#0072b2", RED = "#d55e00", GREEN = "#009e73", BAND = "#b7d4ea", MASKED = "#bdbdbd";
const FONT = "12px system-ui, sans-serif";

/** A context whose units are CSS pixels, on a canvas that is sharp on any screen. */
function surface(canvas, height) {
  const width = canvas.clientWidth, density = window.devicePixelRatio || 1;
  canvas.style.height = `${height}px`;
  canvas.width = Math.round(width * density);
  canvas.height = Math.round(height * density);
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.lineJoin = "round";
  return pen;
}

/** The least and largest finite value, set apart if they are equal. */
function extent(...arrays) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    for (const value of values) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) return [0, 1];
  const least = 1e-12 * Math.abs(high);
  return high - low > least ? [low, high] : [low - (1e9 * least || 1), high + (1e9 * least || 1)];
}

function padded([low, high], share) {
  return [low - share * (high - low), high + share * (high - low)];
}

function scale([low, high], from, to) {
  return (value) => from + ((value - low) / (high - low)) * (to - from);
}

/** `value` with the digits that tell it from one `step` away. */
function numeral(value, step) {
  if (value === 0) return "0";
  const last = Math.floor(Math.log10(step) + 1e-9), first = Math.floor(Math.log10(Math.abs(value)));
  const plain = first < 7 && first > -5 && last > -16;
  const text = plain ? value.toFixed(Math.max(0, -last)) : value.toExponential(Math.min(15, Math.max(0, first - last)));
  return text.replace(/^-/, "−");
}

/** About `count` round places in a range, each with its label. */
function ticks([low, high], count, dates = false) {
  if (dates) {
    const least = (high - low) / Math.max(2, count / 1.5), day = 864e5;
    const step = [1, 1e3, 1e4, 6e4, 6e5, 36e5, 216e5].find((size) => size >= least) ?? day * Math.ceil(least / day);
    const cut = step >= day ? [0, 10] : step >= 6e4 ? [5, 16] : [11, step > 1 ? 19 : 23];
    return multiples([low, high], step).map((time) => [time, new Date(time).toISOString().slice(...cut).replace("T", " ")]);
  }
  const rough = (high - low) / Math.max(2, count), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * (rough > 7 * power ? 10 : rough > 3 * power ? 5 : rough > 1.4 * power ? 2 : 1);
  return multiples([low, high], step).map((value) => [value, numeral(value, step)]);
}

function multiples([low, high], step) {
  const first = Math.ceil(low / step - 1e-9), length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, k) => (first + k) * step);
}

function write(pen, text, x, y, align, colour = SOFT, room = undefined, bold = false) {
  Object.assign(pen, { font: bold ? `600 ${FONT}` : FONT, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y, room);
}

function widest(marks) {
  return 8 * Math.max(...marks.map(([, label]) => label.length), 2);
}

/** The title, ticks and labels around a box. */
function frame(pen, box, title, across, up) {
  const width = pen.canvas.clientWidth;
  write(pen, title, box.left, 10, "left", INK, width - box.left, true);
  pen.fillStyle = SOFT;
  pen.fillRect(box.left - 1, box.top, 1, box.bottom - box.top);
  pen.fillRect(box.left - 1, box.bottom, box.right - box.left + 1, 1);
  for (const [value, label] of ticks(across.range, (box.right - box.left) / 75, across.dates)) {
    pen.fillRect(across.at(value) - 0.5, box.bottom, 1, 5);
    write(pen, label, Math.min(across.at(value), width - 3.75 * label.length), box.bottom + 14, "center");
  }
  for (const [value, label] of up.marks) {
    pen.fillRect(box.left - 5, up.at(value) - 0.5, 5, 1);
    write(pen, label, box.left - 8, up.at(value), "right");
  }
  write(pen, across.label, (box.left + box.right) / 2, box.bottom + 31, "center", SOFT, box.right - box.left);
  pen.save();
  pen.rotate(-Math.PI / 2);
  write(pen, up.label, -(box.top + box.bottom) / 2, 7, "center", SOFT, box.bottom - box.top + 40);
  pen.restore();
}

/** The runs of consecutive cells for which `holds` is true, as first and last index. */
function runs(count, holds) {
  const found = [];
  for (let k = 0; k < count; k++) {
    if (!holds(k)) continue;
    if (found.length && found.at(-1)[1] === k - 1) found.at(-1)[1] = k;
    else found.push([k, k]);
  }
  return found;
}

function drawCurve(canvas, title, label, axis, { prediction, center, lower, upper, truth, outside }, range) {
  const height = 280, pen = surface(canvas, height), marks = ticks(range, 5), count = center.length;
  const box = { left: 26 + widest(marks), right: canvas.clientWidth - 6, top: 26, bottom: height - 42 };
  const across = { ...axis, range: extent(axis.edges) };
  const x = (across.at = scale(across.range, box.left, box.right)), y = scale(range, box.bottom, box.top);
  const strip = ([first, last], top, depth) => {
    const [from, to] = [x(axis.edges[first]), x(axis.edges[last + 1])].sort((a, b) => a - b);
    pen.fillRect(from, top, Math.max(2, to - from), depth);
  };
  // A lone cell between masked ones is drawn across its own width.
  const path = (values, [first, last]) =>
    first === last
      ? [0, 1].map((side) => [x(axis.edges[first + side]), y(values[first])])
      : Array.from(values.slice(first, last + 1), (value, k) => [x(axis.places[first + k]), y(value)]);
  const trace = (points) => {
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
  };
  pen.fillStyle = `${MASKED}80`;
  for (const run of runs(count, (k) => Number.isNaN(center[k]))) strip(run, box.top, box.bottom - box.top);
  pen.fillStyle = BAND;
  for (const run of runs(count, (k) => !Number.isNaN(center[k]))) {
    trace([...path(upper, run), ...path(lower, run).reverse()]);
    pen.fill();
  }
  for (const [values, strokeStyle, dashes] of [[prediction, GREEN, []], [center, BLUE, [4, 3]], [truth, INK, []]]) {
    Object.assign(pen, { strokeStyle, lineWidth: 1.3 }).setLineDash(dashes);
    for (const run of runs(count, (k) => !Number.isNaN(values[k]))) {
      trace(path(values, run));
      pen.stroke();
    }
  }
  pen.fillStyle = RED;
  for (const run of runs(count, (k) => outside[k])) strip(run, box.bottom - 7, 7);
  frame(pen, box, title, across, { marks, at: y, label });
}

function drawMap(canvas, title, view, values, colours, range, outside = null) {
  const [rows, columns] = view.axes, width = canvas.clientWidth;
  const across = { ...columns, range: extent(columns.edges) }, up = { ...rows, range: extent(rows.edges) };
  const solid = view.mesh?.sides.length > 1;
  const left = solid ? 4 : 26 + widest(ticks(up.range, 4, rows.dates)), bar = ticks(range, 4);
  const room = Math.max(40, width - left - 26 - Math.max(45, widest(bar)));
  const depth = Math.max(90, Math.min(340, room / (view.aspect ?? (view.wide ? 6 : 1.15))));
  const box = { left, right: left + Math.min(room, depth * (view.aspect ?? Infinity)), top: 28, bottom: 28 + depth };
  const pen = surface(canvas, box.bottom + (solid ? 12 : 42));
  across.at = scale(across.range, box.left, box.right);
  up.at = scale(up.range, box.bottom, box.top);
  const shade = scale(range, 0, colours.length - 1);
  const colour = (value) => (Number.isNaN(value) ? [189, 189, 189] : colours[Math.max(0, Math.min(colours.length - 1, Math.round(shade(value))))]);
  (view.mesh ? paintMesh : paintCells)(pen, view, across, up, values, colour, outside);
  if (solid) write(pen, title, box.left, 10, "left", INK, width - box.left, true);
  else frame(pen, box, title, across, { ...up, marks: ticks(up.range, Math.min(5, depth / 35), rows.dates) });
  colours.forEach((rgb, k) => {
    pen.fillStyle = `rgb(${rgb})`;
    pen.fillRect(box.right + 8, box.bottom - ((k + 1) / colours.length) * depth, 10, depth / colours.length + 1);
  });
  for (const [value, label] of bar) write(pen, label, box.right + 23, scale(range, box.bottom, box.top)(value), "left");
}

function paintCells(pen, view, across, up, values, colour, outside) {
  // On whole device pixels, so that no seams show between cells.
  const density = pen.canvas.width / pen.canvas.clientWidth;
  const [xs, ys] = [across, up].map((axis) => axis.edges.map((edge) => Math.round(axis.at(edge) * density) / density));
  const paint = (k, style, least) => {
    const row = Math.floor(k / across.places.length), column = k % across.places.length;
    const sides = [xs[column + 1] - xs[column], ys[row + 1] - ys[row]];
    pen.fillStyle = style;
    pen.fillRect(xs[column], ys[row], ...sides.map((side) => (Math.abs(side) < least ? least : side)));
  };
  values.forEach((value, k) => paint(k, `rgb(${colour(value)})`, 0));
  outside?.forEach((out, k) => out && paint(k, "#000", 3));
}

/** One row for each output, on a scale of its own that spans `ranges[k]`. */
function drawOutputs(canvas, view, { prediction, center, lower, upper, truth, outside }, ranges) {
  const pen = surface(canvas, 68 * center.length), width = Math.min(canvas.clientWidth, 720);
  view.axes[0].names.forEach((name, k) => {
    const y = 68 * k + 34, x = scale(ranges[k], 4, width - 4), step = (ranges[k][1] - ranges[k][0]) / 100;
    write(pen, view.units ? `${name} (${view.units})` : name, 0, y - 22, "left", INK, width - 130, true);
    if (Number.isNaN(center[k])) return write(pen, "missing", width, y - 22, "right");
    pen.fillStyle = MASKED;
    pen.fillRect(0, y, width, 1);
    pen.fillStyle = BAND;
    pen.fillRect(x(lower[k]), y - 9, Math.max(1, x(upper[k]) - x(lower[k])), 19);
    pen.fillStyle = BLUE;
    pen.fillRect(x(center[k]) - 1, y - 9, 2, 19);
    pen.fillStyle = GREEN;
    pen.fillRect(x(prediction[k]) - 1, y - 13, 2, 27);
    const bounds = `${numeral(lower[k], step)} to ${numeral(upper[k], step)}`, half = 3.75 * bounds.length;
    write(pen, bounds, Math.max(half, Math.min(width - half, x((lower[k] + upper[k]) / 2))), y + 19, "center");
    if (Number.isNaN(truth[k])) return write(pen, "truth missing", width, y - 22, "right");
    write(pen, `truth ${numeral(truth[k], step)}`, width, y - 22, "right", outside[k] ? RED : INK, 125);
    pen.beginPath();
    pen.arc(x(truth[k]), y + 0.5, 5, 0, 2 * Math.PI);
    pen.fill();
  });
}
