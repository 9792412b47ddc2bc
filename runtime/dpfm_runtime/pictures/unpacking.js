// From what packing.py gives to shapes and points, each in the frame of its side.

// The function that takes a point of one frame to another. A frame is an origin and three steps.
// There is none for a flat shape, whose frame is not whole.
function reframing(from, to) {
  const [[origin, ...steps], [start, ...ends]] = [from, to].map((frame) => frame.map((each) => new THREE.Vector3(...(each ?? []))));
  const isWhole = (three) => three.every((each) => Math.abs(each.length() / three[0].length() - 1) < 0.01);
  if (!isWhole(steps) || !isWhole(ends)) return undefined;
  return (point) => {
    const offset = point.clone().sub(origin);
    return steps.reduce((sum, step, k) => sum.addScaledVector(ends[k], offset.dot(step) / step.lengthSq()), start.clone());
  };
}

// With `frames`, the shapes stand as they did in an earlier view of them, whatever the match now is.
function unpackView(view, frames) {
  const moves = view.sides.map(({ frame }, side) => frames && reframing(frame, frames[side]));
  const placed = (point, side) => point && (moves[side] ?? ((same) => same))(new THREE.Vector3(...point));

  function arraysOf(packed, side) {
    const shape = unpack(packed);
    for (const [name, array] of Object.entries(shape)) {
      const move = moves[name === "partnerPoints" ? 1 - side : side];
      if (!move) continue;
      const linear = (vector) => move(vector).sub(move(new THREE.Vector3()));
      const change = name === "normals" ? linear : /points$/i.test(name) && move;
      for (let row = 0; change && 3 * row < array.length; row++) change(vectorAt(array, row)).toArray(array, 3 * row);
      const scale = linear(new THREE.Vector3(1, 0, 0)).length();
      if (name === "radii") shape.radii = array.map((radius) => radius * scale);
    }
    return shape;
  }

  const [source, target] = view.sides.map(({ arrays }, side) => arraysOf(arrays, side));
  const { targetPartnerPoints, targetDistances, ...fit } = arraysOf(view.fit?.arrays ?? {}, 1);
  return {
    shapes: [source, target],
    fitted: view.fit && [
      { ...source, faintPoints: new Float32Array(), bright: undefined, ...fit },
      { ...target, partnerPoints: targetPartnerPoints, distances: targetDistances },
    ],
    largest: placed(view.fit?.largest?.point, 1),
    hinted: [0, 1].map((side) => new Map(view.hints.map((pair) => [pair[side].vertex, placed(pair[side].point, side)]))),
    marks: view.landmarks.map((each) => ({ ...each, points: each.points.map(placed) })),
  };
}
