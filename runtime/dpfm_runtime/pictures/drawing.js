// From packed arrays to a shaded object, for the viewers.

const VERTEX_SHADER = `
  uniform float pixelsPerUnit;
  attribute vec3 colour, onTarget;
  attribute float inside, radius;
  varying vec3 vColour, vNormal, vOnTarget;
  varying float vInside;
  void main() {
    vColour = colour;
    vNormal = normalMatrix * normal;
    vOnTarget = onTarget;
    vInside = inside;
    gl_PointSize = max(2.0, 1.6 * radius * pixelsPerUnit);
    gl_Position = projectionMatrix * modelViewMatrix * vec4(position, 1.0);
  }`;

const FRAGMENT_SHADER = `
  uniform bool checkered;
  varying vec3 vColour, vNormal, vOnTarget;
  varying float vInside;
  void main() {
    #ifdef CLOUD
      if (length(gl_PointCoord - 0.5) > 0.5) discard;
    #endif
    vec3 n = normalize(vNormal.z < 0.0 ? -vNormal : vNormal);
    vec3 paint = vColour;
    vec3 waves = sin(vOnTarget * vec3(32.0, 32.0, 16.0) + vec3(0.0, 0.0, 1.57));
    float wave = waves.x * waves.y * waves.z;
    float pale = smoothstep(-0.5, 0.5, wave / max(fwidth(wave), 1e-6));
    if (checkered && vInside > 0.99) paint = mix(0.7 * paint, mix(paint, vec3(1.0), 0.6), pale);
    float diffuse = 0.36 + 0.46 * max(dot(n, vec3(-0.4, 0.5, 0.768)), 0.0) + 0.24 * n.z;
    float gloss = 0.12 * pow(max(dot(n, vec3(-0.213, 0.266, 0.94)), 0.0), 40.0);
    gl_FragColor = vec4(paint * diffuse + gloss, 1.0);
  }`;

const ARRAY_TYPES = { u1: Uint8Array, i2: Int16Array, i4: Int32Array, f4: Float32Array };

const byId = (id) => document.getElementById(id);
const uniforms = { checkered: { value: false }, pixelsPerUnit: { value: 1 } };

function unpack(packed) {
  const shape = {};
  for (const [name, [type, factor, base64]] of Object.entries(packed)) {
    const text = atob(base64);
    const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
    const array = new ARRAY_TYPES[type](bytes.buffer);
    shape[name] = factor ? new Float32Array(array).map((value) => value * factor) : array;
  }
  return shape;
}

function vectorAt(array, row) {
  return new THREE.Vector3().fromArray(array, 3 * row);
}

// Faces may be wound either way, so every normal is flipped to agree with the one it joins.
function cornerNormals({ points, faces }) {
  const agreeing = (normal, other) => normal.clone().multiplyScalar(normal.dot(other) < 0 ? -1 : 1);
  const flat = new Float32Array(faces.length);
  const sums = new Float32Array(points.length);
  for (let first = 0; first < faces.length; first += 3) {
    const rows = [faces[first], faces[first + 1], faces[first + 2]];
    const [a, b, c] = rows.map((row) => vectorAt(points, row));
    const normal = b.sub(a).cross(c.sub(a));
    for (const row of rows) {
      const sum = vectorAt(sums, row);
      sum.add(agreeing(normal, sum)).toArray(sums, 3 * row);
    }
    normal.normalize().toArray(flat, first);
  }
  const normals = new Float32Array(3 * faces.length);
  faces.forEach((row, corner) => {
    const face = vectorAt(flat, Math.floor(corner / 3));
    const smooth = agreeing(vectorAt(sums, row).normalize(), face);
    (smooth.dot(face) < 0.75 ? face : smooth).toArray(normals, 3 * corner);
  });
  return normals;
}

function drawable(shape, role) {
  const isCloud = shape.faces.length === 0;
  const byVertex = new THREE.BufferGeometry();
  const onTarget = role === "source" ? shape.partnerPoints : shape.points;
  const inside = Float32Array.from(shape.partners, (partner) => partner >= 0);
  byVertex.setAttribute("position", new THREE.BufferAttribute(shape.points, 3));
  byVertex.setAttribute("colour", new THREE.BufferAttribute(shape.colours, 3, true));
  byVertex.setAttribute("onTarget", new THREE.BufferAttribute(onTarget, 3));
  byVertex.setAttribute("inside", new THREE.BufferAttribute(inside, 1));
  const material = new THREE.ShaderMaterial({
    uniforms,
    defines: { CLOUD: isCloud },
    vertexShader: VERTEX_SHADER,
    fragmentShader: FRAGMENT_SHADER,
    side: THREE.DoubleSide,
  });
  if (isCloud) {
    byVertex.setAttribute("normal", new THREE.BufferAttribute(shape.normals, 3));
    byVertex.setAttribute("radius", new THREE.BufferAttribute(shape.radii, 1));
    return new THREE.Points(byVertex, material);
  }
  const byCorner = byVertex.setIndex(new THREE.BufferAttribute(shape.faces, 1)).toNonIndexed();
  byCorner.setAttribute("normal", new THREE.BufferAttribute(cornerNormals(shape), 3));
  return new THREE.Mesh(byCorner, material);
}

// The object of that shape, with other colours for its vertices.
function repainted(object, { faces }, colours) {
  const copy = object.clone();
  const byCorner = () => new Uint8Array(3 * faces.length).map((_, i) => colours[3 * faces[(i / 3) | 0] + (i % 3)]);
  copy.geometry = new THREE.BufferGeometry();
  Object.assign(copy.geometry.attributes, object.geometry.attributes);
  copy.geometry.setAttribute("colour", new THREE.BufferAttribute(faces.length ? byCorner() : colours, 3, true));
  return copy;
}

// What was set aside. It is drawn first and leaves no depth, so it never hides the subject.
function backdrop({ faintPoints }) {
  const geometry = new THREE.BufferGeometry();
  geometry.setAttribute("position", new THREE.BufferAttribute(faintPoints, 3));
  const material = new THREE.ShaderMaterial({
    vertexShader: `void main() {
      gl_PointSize = 2.5;
      gl_Position = projectionMatrix * modelViewMatrix * vec4(position, 1.0);
    }`,
    fragmentShader: "void main() { gl_FragColor = vec4(0.87, 0.87, 0.87, 1.0); }",
    depthWrite: false,
  });
  return Object.assign(new THREE.Points(geometry, material), { renderOrder: -1 });
}

// The materials stay, since with them would go the shaders that the next shape needs.
function dispose(object) {
  object.traverse(({ geometry }) => geometry.dispose());
}
