// Draws the two shapes of a match through one camera. page.py packs the data.

const ROLES = ["source", "target"];
const INVITATION = "Point at either shape to see the matching point.";
const CLICK_PIXELS = 4; // a pointer that moves further is dragging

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

function least(items, measure) {
  return items.reduce((best, item) => (measure(item) < measure(best) ? item : best));
}

// The row of the vertex that the ray meets first, or undefined.
function pick(shape, raycaster) {
  if (shape.object.isPoints) {
    const hits = raycaster.intersectObject(shape.object, false);
    const front = hits.find((hit) => hit.distanceToRay <= shape.radii[hit.index]);
    if (!front) return undefined;
    const nearby = hits.filter((hit) => hit.distance <= front.distance + 2 * shape.radii[front.index]);
    return least(nearby, (hit) => hit.distanceToRay).index;
  }
  const [hit] = raycaster.intersectObject(shape.object, false);
  if (!hit) return undefined;
  const rows = [hit.face.a, hit.face.b, hit.face.c].map((corner) => shape.faces[corner]);
  return least(rows, (row) => vectorAt(shape.points, row).distanceTo(hit.point));
}

function start() {
  const canvas = document.querySelector("canvas");
  const readout = byId("readout");
  const markers = document.querySelectorAll(".marker");
  const renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
  renderer.setClearColor(0xffffff);
  renderer.setScissorTest(true);

  const [source, target, fitted] = JSON.parse(byId("data").textContent).map(unpack);
  const shapes = [source, target];
  byId("fitted").parentElement.hidden = !fitted;
  const given = Array.from(source.hinted, (_, row) =>
    shapes.map((shape) => ({ vertex: shape.hinted[row], point: vectorAt(shape.hintedPoints, row) })),
  );
  const hints = new Hints(given, byId("pins"));

  const camera = new THREE.OrthographicCamera(-1, 1, 1, -1, 0.1, 20);
  camera.position.z = 10;
  const controls = new THREE.OrbitControls(camera, canvas);
  controls.minZoom = 0.3;
  controls.maxZoom = 100;
  controls.panSpeed = 2; // the controls measure the whole canvas; each view is half of it
  const raycaster = new THREE.Raycaster();
  raycaster.params.Points.threshold = 0.06;

  let width, height; // of one shape's half of the canvas
  let pointer = null;
  let pressed = null;
  let stale = true;
  let frame = 0;

  function resize() {
    width = Math.max(canvas.clientWidth / 2, 1);
    height = Math.max(canvas.clientHeight, 1);
    renderer.setPixelRatio(Math.min(devicePixelRatio, 2));
    renderer.setSize(2 * width, height, false);
    const unit = 1.12 / Math.min(width, height);
    Object.assign(camera, { left: -width * unit, right: width * unit, top: height * unit, bottom: -height * unit });
    camera.updateProjectionMatrix();
    redraw();
  }

  function draw() {
    shapes[0] = byId("fitted").checked ? fitted : source;
    shapes.forEach((shape, side) => (shape.object ??= drawable(shape, ROLES[side]).add(backdrop(shape))));
    uniforms.checkered.value = byId("checker").checked;
    uniforms.pixelsPerUnit.value = (renderer.getPixelRatio() * camera.zoom * height) / (2 * camera.top);
    shapes.forEach((shape, side) => {
      renderer.setViewport(side * width, 0, width, height);
      renderer.setScissor(side * width, 0, width, height);
      renderer.render(shape.object, camera);
    });
  }

  function place(element, side, point) {
    const { x, y } = point.clone().project(camera);
    element.hidden = Math.abs(x) > 1 || Math.abs(y) > 1;
    element.style.left = `${(side + (x + 1) / 2) * width}px`;
    element.style.top = `${((1 - y) / 2) * height}px`;
  }

  // The side and the row of the vertex at this place on the canvas; the row may be undefined.
  function under({ x, y }) {
    const side = x < width ? 0 : 1;
    raycaster.setFromCamera(new THREE.Vector2(2 * (x / width - side) - 1, 1 - (2 * y) / height), camera);
    return [side, pick(shapes[side], raycaster)];
  }

  // Marks the vertex under the pointer and its partner, and returns the words for them.
  function hover() {
    markers.forEach((marker) => (marker.hidden = true));
    const [side, row] = pointer ? under(pointer) : [];
    const shape = shapes[side];
    if (row !== undefined) place(markers[side], side, vectorAt(shape.points, row));
    if (byId("picking").checked) return hints.words;
    if (row === undefined) return INVITATION;
    const vertex = `${ROLES[side]} vertex ${shape.vertices[row]}`;
    if (shape.partners[row] < 0) return `${vertex} is outside the overlap`;
    if (side === 0 || shapes[0] === source) place(markers[1 - side], 1 - side, vectorAt(shape.partnerPoints, row));
    return `${vertex} → ${ROLES[1 - side]} vertex ${shape.partners[row]}`;
  }

  function click(event) {
    const at = { x: event.offsetX, y: event.offsetY };
    if (!byId("picking").checked || Math.hypot(at.x - pressed.x, at.y - pressed.y) > CLICK_PIXELS) return;
    const [side, row] = under(at);
    if (row === undefined) return;
    hints.add(side, { vertex: shapes[side].vertices[row], point: vectorAt(shapes[side].points, row) });
    update();
  }

  // Hints are picked on the source as it is, so picking and the fitted view exclude each other.
  function chosen(event) {
    if (event.target.id === "fitted") byId("picking").checked = false;
    if (byId("picking").checked && byId("fitted").checked) byId("colour").checked = true;
    byId("hints").hidden = !byId("picking").checked;
    byId("help").hidden = byId("pins").hidden = byId("fitted").checked;
    byId("fit-note").hidden = !byId("fitted").checked;
    redraw();
  }

  function update() {
    frame ||= requestAnimationFrame(() => {
      frame = 0;
      if (stale) draw();
      stale = false;
      readout.textContent = hover();
      hints.show((pin, side, end) => place(pin, side, end.point));
      byId("download").disabled = !hints.whole.length;
    });
  }

  function redraw() {
    stale = true;
    update();
  }

  function point(event) {
    const isAway = event.buttons || (event.type === "pointerleave" && event.pointerType !== "touch");
    pointer = isAway ? null : { x: event.offsetX, y: event.offsetY };
    update();
  }

  for (const type of ["pointermove", "pointerup", "pointerleave"]) canvas.addEventListener(type, point);
  canvas.addEventListener("webglcontextrestored", redraw);
  controls.addEventListener("change", redraw);
  document.querySelector("footer").addEventListener("change", chosen);
  canvas.addEventListener("pointerdown", (event) => (pressed = { x: event.offsetX, y: event.offsetY }));
  canvas.addEventListener("click", click);
  byId("undo").addEventListener("click", () => (hints.undo(), update()));
  byId("download").addEventListener("click", () => hints.download());
  byId("reset").addEventListener("click", () => controls.reset());
  new ResizeObserver(resize).observe(canvas);
  resize();
}

start();
