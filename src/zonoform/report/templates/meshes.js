// Values on a mesh: triangles or dots, and in three dimensions from several sides, painted from back to front.

/** A mesh of the page, with its vertices and the order of painting for each side. */
function openMesh(packed) {
  const numbers = (text) => new Uint16Array(bytesOf(text).buffer);
  const coordinates = packed.coordinates.map(unpack), triangles = numbers(packed.triangles);
  const radii = packed.radii && unpack(packed.radii), count = radii ? radii.length : triangles.length / 3;
  const sides = packed.sides.map((side) => {
    const [x, y, z] = side.turn.map((row, axis) =>
      coordinates[0].map((_, k) => row.reduce((sum, weight, j) => sum + weight * coordinates[j][k], side.shift[axis])),
    );
    const near = Float64Array.from({ length: count }, (_, k) => {
      if (radii) return z ? z[k] : -radii[k];
      return z ? z[triangles[3 * k]] + z[triangles[3 * k + 1]] + z[triangles[3 * k + 2]] : 0;
    });
    const light = near.map((_, k) => (z && !radii ? 1 - data.shading * (1 - facing([x, y, z], triangles, k)) : 1));
    return { ...side, x, y, light, order: [...near.keys()].sort((a, b) => near[a] - near[b]) };
  });
  return { triangles, owners: packed.owners ? numbers(packed.owners) : triangles, radii, sides };
}

/** 1 for a triangle that faces the eye, and 0 for one that is seen edge-on. */
function facing(axes, triangles, k) {
  const [u, v] = [1, 2].map((corner) => axes.map((axis) => axis[triangles[3 * k + corner]] - axis[triangles[3 * k]]));
  const normal = [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]];
  return Math.abs(normal[2]) / Math.hypot(...normal) || 0;
}

function paintMesh(pen, { mesh }, across, up, values, colour, outside) {
  const width = across.at(across.range[1]) - across.at(across.range[0]), flat = mesh.sides.length === 1;
  for (const side of mesh.sides) {
    const x = side.x.map(across.at), y = side.y.map(up.at);
    const paint = (k, marksOnly) => {
      const nodes = mesh.radii ? [k] : mesh.owners.subarray(3 * k, 3 * k + 3);
      const out = outside && nodes.some((node) => outside[node]);
      if (marksOnly && !out) return;
      const mean = nodes.reduce((sum, node) => sum + values[node], 0) / nodes.length;
      pen.fillStyle = out ? "#000" : `rgb(${colour(mean).map((part) => Math.round(part * side.light[k]))})`;
      pen.beginPath();
      if (mesh.radii) pen.arc(x[k], y[k], mesh.radii[k] * width, 0, 2 * Math.PI);
      else for (const corner of mesh.triangles.subarray(3 * k, 3 * k + 3)) pen.lineTo(x[corner], y[corner]);
      pen.closePath();
      pen.fill();
      // An outline closes the seams between triangles, and keeps the smallest mark in sight.
      pen.strokeStyle = mesh.radii && !out ? "#00000030" : pen.fillStyle;
      pen.lineWidth = out ? 2 : 0.6;
      pen.stroke();
    };
    for (const k of side.order) paint(k, false);
    if (flat && outside) for (const k of side.order) paint(k, true);
    const [[left, bottom], [right]] = side.frame;
    if (side.caption) write(pen, side.caption, across.at((left + right) / 2), up.at(bottom) + 9, "center");
  }
}
