// Draws one shape, moved by its sliders. page.py packs the data.

function start() {
  const canvas = byId("morph");
  const shape = unpack(JSON.parse(byId("data").textContent));
  const sliders = [...document.querySelectorAll(".morph input")];
  const renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
  renderer.setClearColor(0xffffff);
  const camera = new THREE.OrthographicCamera(-1, 1, 1, -1, 0.1, 20);
  camera.position.z = 10;
  const controls = new THREE.OrbitControls(camera, canvas);
  const partners = new Int32Array(shape.points.length / 3);
  let object = null;
  let stale = true;
  let frame = 0;

  function move() {
    const points = shape.points.slice();
    sliders.forEach((slider, row) => {
      const amount = slider.valueAsNumber;
      if (amount) points.forEach((value, i) => (points[i] = value + amount * shape.steps[row * points.length + i]));
    });
    const before = object;
    object = drawable({ ...shape, points, partners }, "target");
    if (before) {
      object.material = before.material; // which is compiled already
      before.geometry.dispose();
    }
  }

  function draw() {
    frame ||= requestAnimationFrame(() => {
      frame = 0;
      if (stale) move();
      stale = false;
      const [width, height] = [canvas.clientWidth, canvas.clientHeight];
      const unit = 1.2 / Math.min(width, height);
      renderer.setPixelRatio(Math.min(devicePixelRatio, 2));
      renderer.setSize(width, height, false);
      Object.assign(camera, { left: -width * unit, right: width * unit, top: height * unit, bottom: -height * unit });
      camera.updateProjectionMatrix();
      renderer.render(object, camera);
    });
  }

  const slid = () => ((stale = true), draw());
  const form = document.querySelector(".morph form");
  for (const type of ["input", "reset"]) form.addEventListener(type, slid);
  controls.addEventListener("change", draw);
  canvas.addEventListener("webglcontextrestored", draw);
  new ResizeObserver(draw).observe(canvas);
}

start();
