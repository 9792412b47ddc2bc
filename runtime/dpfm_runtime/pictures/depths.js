// What is in front at places of a view. One pass over a shape serves any number of places.

const BURIED = 0.015; // of a view's unit; a point that is deeper under the surface is behind it

function turnedPoints(shape, axes) {
  if (shape.turnedBy !== axes) {
    const { points } = shape;
    const turned = (shape.turned ??= new Float32Array(points.length));
    axes.forEach(({ x, y, z }, axis) => {
      for (let i = 0; i < points.length; i += 3) turned[i + axis] = points[i] * x + points[i + 1] * y + points[i + 2] * z;
    });
    shape.turnedBy = axes;
  }
  return shape.turned;
}

// For each [x, y], the surface nearest to the viewer as { depth, rows, weights }, or undefined.
function frontAt(shape, axes, places) {
  const found = places.map(() => undefined);
  if (!places.length) return found;
  const at = turnedPoints(shape, axes);
  const order = [...places.keys()].sort((a, b) => places[a][0] - places[b][0]);
  const xs = Float64Array.from(order, (place) => places[place][0]);
  const firstFrom = (left) => {
    let [low, high] = [0, xs.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (xs[middle] < left) low = middle + 1;
      else high = middle;
    }
    return low;
  };

  const { faces, radii } = shape;
  for (let first = 0; first < faces.length; first += 3) {
    const a = 3 * faces[first], b = 3 * faces[first + 1], c = 3 * faces[first + 2];
    const right = Math.max(at[a], at[b], at[c]);
    for (let k = firstFrom(Math.min(at[a], at[b], at[c])); k < xs.length && xs[k] <= right; k++) {
      const x = xs[k] - at[a], y = places[order[k]][1] - at[a + 1];
      const bx = at[b] - at[a], by = at[b + 1] - at[a + 1], cx = at[c] - at[a], cy = at[c + 1] - at[a + 1];
      const v = (x * cy - y * cx) / (bx * cy - by * cx), w = (bx * y - by * x) / (bx * cy - by * cx);
      if (!(v >= -1e-6 && w >= -1e-6 && v + w <= 1 + 1e-6)) continue;
      const depth = (1 - v - w) * at[a + 2] + v * at[b + 2] + w * at[c + 2];
      if (depth <= found[order[k]]?.depth) continue;
      const weights = [1 - v - w, v, w].map((weight) => clamp(weight, 0, 1));
      found[order[k]] = { depth, rows: [a / 3, b / 3, c / 3], weights };
    }
  }

  // A cloud's discs overlap, so among those of one layer the most central wins.
  for (let row = 0; !faces.length && row < radii.length; row++) {
    const x = at[3 * row], depth = at[3 * row + 2], radius = radii[row];
    for (let k = firstFrom(x - radius); k < xs.length && xs[k] <= x + radius; k++) {
      const off = Math.hypot(xs[k] - x, places[order[k]][1] - at[3 * row + 1]);
      const lead = depth - (found[order[k]]?.depth ?? -Infinity);
      if (off > radius || lead < -2 * radius || (lead <= 2 * radius && off >= found[order[k]].off)) continue;
      found[order[k]] = { depth, rows: [row], weights: [1], off };
    }
  }
  return found;
}

function areBehind(shape, eye, points) {
  const turned = points.map((point) => eye.turned(point));
  return frontAt(shape, eye.axes, turned).map((hit, i) => hit?.depth > turned[i][2] + BURIED);
}

// The row with the least measure; undefined if none has a finite one.
function leastRow(shape, measure) {
  let [best, least] = [undefined, Infinity];
  for (let row = 0; row < shape.vertices.length; row++) {
    const value = measure(row);
    if (value < least) [best, least] = [row, value];
  }
  return best;
}

// The surface's normal near the point, of either sign.
function normalAt(shape, point) {
  const { points, faces } = shape;
  const { x, y, z } = point;
  const row = leastRow(shape, (i) => Math.hypot(points[3 * i] - x, points[3 * i + 1] - y, points[3 * i + 2] - z));
  if (!faces.length) return vectorAt(shape.normals, row);
  const sum = new THREE.Vector3();
  for (let corner = faces.indexOf(row); corner >= 0; corner = faces.indexOf(row, corner + 1)) {
    const [a, b, c] = [0, 1, 2].map((k) => vectorAt(points, faces[corner - (corner % 3) + k]));
    const normal = b.sub(a).cross(c.sub(a));
    sum.addScaledVector(normal, normal.dot(sum) < 0 ? -1 : 1);
  }
  return sum.lengthSq() ? sum.normalize() : sum.set(0, 0, 1);
}
