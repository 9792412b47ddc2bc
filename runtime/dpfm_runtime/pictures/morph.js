// Draws one shape, moved by its sliders. page.py packs the data.

function start() {
  const canvas = byId("morph");
  const shape = unpack(JSON.parse(byId("data").textContent));
  const sliders = [...document.querySelectorAll(".morph input")];
  const renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
  renderer.setClearColor(0xffffff);
  const eye = new Eye(canvas, { turned: draw, moved: draw, reset: () => (eye.reset(), draw()) });
  eye.home.reach = [1.1, 1.1];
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
      eye.measure();
      renderer.setDrawingBufferSize(...eye.size, Math.min(devicePixelRatio, 2));
      renderer.render(object, eye.aimed());
    });
  }

  const slid = () => ((stale = true), draw());
  const form = document.querySelector(".morph form");
  for (const type of ["input", "reset"]) form.addEventListener(type, slid);
  canvas.addEventListener("webglcontextrestored", draw);
  new ResizeObserver(draw).observe(canvas);
}

start();
