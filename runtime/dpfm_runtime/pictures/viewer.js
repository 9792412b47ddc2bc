// Two shapes of a match, each with a view of its own. packing.py packs what `show` takes.

const ROLES = ["source", "target"];
const PAINTS = ["fitted", "colour", "checker", "plain"];
const SWITCHES = ["linked", "picking", "overlay"];

const rounded = (value) => `${Number(value.toPrecision(3))}`;

class Viewer {
  // A page that has a server gives `on.hints(pairs)`, and perhaps `on.landmark(change)`.
  constructor(on = {}) {
    this.on = on;
    this.canvas = document.querySelector("#panes canvas");
    try {
      this.renderer = new THREE.WebGLRenderer({ canvas: this.canvas, antialias: true });
    } catch (error) {
      document.body.prepend(made("p", {}, "The viewer needs WebGL 2, which this browser does not offer."));
      throw error;
    }
    this.renderer.setClearColor(0xffffff);
    this.renderer.autoClear = false;
    this.panes = [...document.querySelectorAll(".pane")].map((element, side) => {
      const pane = new Pane(element, {
        turned: () => this.turned(side),
        moved: (at) => ((this.leader = { side, at }), this.redraw()),
        pointed: (at, byKey) => this.pointed(side, at, byKey),
        clicked: (at) => this.clicked(side, at),
        reset: () => this.reset(),
      });
      pane.scene.addEventListener("focus", () => pane.scene.matches(":focus-visible") && this.pointed(side, pane.eye.middle, true));
      pane.scene.addEventListener("blur", () => this.pointer?.byKey && this.pointed(side, null));
      new ResizeObserver(() => this.redraw()).observe(pane.scene);
      return pane;
    });
    this.canvas.addEventListener("webglcontextrestored", () => this.redraw());
    byId("viewer").addEventListener("change", ({ target }) => this.switched(target.id));
    byId("viewer").addEventListener("keydown", ({ key }) => key === "Escape" && this.setMoving(false));
    byId("landmark-tools").hidden = !on.landmark;
    const actions = {
      reset: () => this.reset(),
      largest: () => this.visit([this.largest, this.largest], 0),
      undo: () => this.edit(() => this.hints.undo()),
      download: () => download(this.hints.file(this.view.sides.map(({ stamp }) => stamp)), this.hintsName),
      move: () => this.setMoving(!this.moving),
      lose: () => on.landmark({ move: { landmark: this.landmarks.chosen.number } }),
      restore: () => on.landmark({ restore: this.landmarks.chosen.number }),
    };
    for (const [id, act] of Object.entries(actions)) byId(id).addEventListener("click", act);
  }

  // With `again`, it is a new result for the same shapes, and what the person has set stays.
  show(view, { again = false, paint = view.fit ? "fitted" : "colour", hintsName = "hints.csv" } = {}) {
    if (!again || view.mirrored !== this.view.mirrored) this.frames = undefined;
    for (const object of this.objects?.values() ?? []) dispose(object);
    Object.assign(this, { view, hintsName, objects: new Map() }, unpackView(view, this.frames));
    this.isSteadied = Boolean(this.frames);
    this.frames ??= view.sides.map(({ frame }) => frame);
    byId("viewer").hidden = false;
    byId("warning").textContent = view.warning ? `Warning: ${view.warning}` : "";
    byId("confidence").textContent = `Confidence ${view.confidence.toFixed(2)}`;
    byId("fitted").parentElement.hidden = !view.fit;
    if (view.fit) this.describeFit(view.fit);
    this.landmarks = new Landmarks(this.marks, again ? this.landmarks.chosen?.number : undefined, (number) => this.choose(number));

    // A server has the hints themselves, so a change in them does not make it another result.
    this.key = `${view.sides.map(({ stamp }) => stamp)}${this.on.hints ? "" : view.key}`;
    if (!again) this.restore(paint);
    if (!view.fit && byId("fitted").checked) byId("colour").checked = true;
    this.moving = again && this.moving;
    this.switched();
    if (!again) this.reset();
  }

  restore(paint) {
    const kept = memory.get("viewer")?.key === this.key ? memory.get("viewer") : undefined;
    const given = new Hints(this.view.hints.map((pair) => pair.map(({ vertex }) => vertex)));
    this.hints = kept ? new Hints(kept.pairs, kept.earlier) : given;
    if (this.on.hints && `${this.hints.whole.sort()}` !== `${given.whole.sort()}`) this.hints = given;
    for (const id of [...PAINTS, ...SWITCHES]) byId(id).checked = (kept?.checked ?? [paint, "linked"]).includes(id);
  }

  describeFit(fit) {
    byId("colour-bar").style.background = `linear-gradient(to right, ${fit.bar.map((rgb) => `rgb(${rgb})`)})`;
    byId("full").textContent = `${fit.scale} or more`;
    byId("mean").textContent = fit.largest ? `Mean distance ${rounded(fit.mean)}` : "No vertex has a counterpart";
    byId("largest").hidden = !fit.largest;
    byId("largest").textContent = fit.largest && `Go to the largest, ${rounded(fit.largest.distance)}`;
  }

  get isFitted() {
    return byId("fitted").checked;
  }

  paint(id) {
    byId(id).checked = true;
    this.switched(id);
  }

  // Makes all else agree with the controls. Hints are picked on the source as it is, not as fitted.
  switched(id) {
    if (id === "fitted") byId("picking").checked = false;
    if (byId("picking").checked && this.isFitted) byId("colour").checked = true;
    if (id === "picking") this.moving = false;
    byId("hints").hidden = !byId("picking").checked;
    byId("fit").hidden = !this.isFitted;
    byId("move").setAttribute("aria-pressed", this.moving);
    const shapes = this.isFitted ? this.fitted : this.shapes;
    const isNew = this.panes[0].shape !== shapes[0];
    const home = isNew && homeOf(shapes);
    this.panes.forEach((pane, side) => {
      const { name, summary } = this.view.sides[side];
      const fitted = "fitted: distance from the target, in its unit; grey has no counterpart";
      const isDark = !byId("plain").checked && !byId("picking").checked;
      pane.name(name, this.isFitted && !side ? fitted : `${ROLES[side]}: ${isDark ? summary : summary.replace(" (dark)", "")}`);
      pane.shape = shapes[side];
      if (isNew && pane.eye.zoom === 1) pane.eye.centre.add(home.centre).sub(pane.eye.home.centre);
      if (isNew) pane.eye.home = home;
      pane.eye.measure();
    });
    if (id && (isNew || id === "linked")) this.lead(1);
    this.listHints();
  }

  listHints() {
    const { pairs, earlier, whole } = this.hints;
    const remover = (_, number) =>
      made("button", { title: `Remove pair ${number + 1}`, ariaLabel: `Remove pair ${number + 1}`, onclick: () => this.edit(() => this.hints.remove(number)) }, `${number + 1} ✕`);
    byId("pairs").replaceChildren(...pairs.map(remover));
    byId("undo").disabled = !earlier.length;
    byId("download").disabled = !whole.length;
    const checked = [...PAINTS, ...SWITCHES].filter((id) => byId(id).checked);
    memory.set("viewer", { key: this.key, pairs, earlier, checked });
    this.redraw();
  }

  edit(change) {
    const before = `${this.hints.whole}`;
    change();
    this.listHints();
    if (`${this.hints.whole}` !== before) this.on.hints?.(this.hints.whole);
  }

  setMoving(moving) {
    if ((this.moving = moving)) byId("picking").checked = false;
    this.switched();
  }

  choose(number) {
    this.landmarks.select(number);
    if (this.isFitted) this.paint("plain"); // the template's own place is what to compare with
    this.visit(this.landmarks.chosen.points, this.landmarks.chosen.points[1] ? 1 : 0);
  }

  // Shows each side's point, from one direction if any shows both. A side with none follows the `first`.
  visit(points, first) {
    const [here, there] = [points[first], points[1 - first]];
    if (!here) return this.redraw();
    const [lead, other] = [this.panes[first], this.panes[1 - first]];
    const { axes } = lead.eye;
    const views = lead.viewsOf(here, axes);
    const isPair = there && here !== there; // a fit's one point may lie under the target
    const shared = isPair && views.find((each) => lead.shows(here, each) && other.shows(there, each));
    const chosen = shared || (views.find((each) => lead.shows(here, each)) ?? axes);
    const own = isPair && !shared && other.viewsOf(there, chosen).find((each) => other.shows(there, each));
    lead.eye.axes = chosen;
    lead.closeIn(here);
    this.leader = null;
    if (there) {
      other.eye.axes = own || chosen;
      other.closeIn(there);
    } else this.lead(first);
    this.redraw();
  }

  reset() {
    if (this.isSteadied) {
      this.frames = undefined;
      this.show(this.view, { again: true, hintsName: this.hintsName });
    }
    for (const { eye } of this.panes) eye.reset();
    this.leader = null;
    this.redraw();
  }

  lead(side) {
    this.leader = { side, at: this.panes[side].eye.middle };
    this.turned(side);
  }

  turned(side) {
    if (byId("linked").checked) this.panes[1 - side].eye.axes = this.panes[side].eye.axes;
    this.redraw();
  }

  // Close up, a view turns about the surface, and the other one shows the matching place.
  follow({ side, at }) {
    const [lead, other] = [this.panes[side], this.panes[1 - side].eye];
    const { eye, shape } = lead;
    const closeness = clamp(eye.zoom - 1, 0, 1);
    const near = lead.nearest(at, () => true);
    if (near === undefined) return;
    const pivot = eye.home.centre.clone().lerp(vectorAt(shape.points, near), closeness);
    eye.centre.addScaledVector(eye.axes[2], pivot.sub(eye.centre).dot(eye.axes[2]));
    if (!byId("linked").checked) return;
    Object.assign(other, { zoom: eye.zoom, centre: eye.centre.clone() });
    const row = lead.nearest(at, (each) => shape.partners[each] >= 0);
    if (row === undefined) return;
    const point = vectorAt(shape.points, row);
    const shift = vectorAt(shape.partnerPoints, row).sub(eye.sees(point) ? point : eye.centre);
    other.centre.addScaledVector(shift, closeness);
  }

  pointed(side, at, byKey = false) {
    this.pointer = at && { side, at, byKey };
    this.update();
  }

  clicked(side, at) {
    const pane = this.panes[side];
    const [hit, pin] = [pane.pick(at), pane.pinNear(at)];
    if (this.moving) {
      if (!side || !hit) return;
      const vertices = hit.rows.map((row) => pane.shape.vertices[row]);
      this.on.landmark({ move: { landmark: this.landmarks.chosen.number, vertices, weights: hit.weights } });
      const point = hit.rows.reduce((sum, row, k) => sum.addScaledVector(vectorAt(pane.shape.points, row), hit.weights[k]), new THREE.Vector3());
      this.landmarks.propose(point);
      this.setMoving(false);
    } else if (byId("picking").checked) {
      if (hit) this.edit(() => this.hints.add(side, pane.shape.vertices[hit.row]));
    } else if (pin?.landmark) {
      this.landmarks.select(pin.landmark.number);
      this.redraw();
    }
  }

  // A shape is built once, and each other set of colours shares its geometry.
  objectOf(side, isFitted) {
    const shape = isFitted && !side ? this.fitted[0] : this.shapes[side];
    const isPlain = byId("plain").checked || (isFitted && side);
    const look = isPlain ? "plain" : byId("picking").checked && shape.bright ? "bright" : "own";
    const kept = (key, make) => this.objects.get(key) ?? this.objects.set(key, make()).get(key);
    const name = `${side} ${shape === this.shapes[side]}`;
    const own = kept(name, () => drawable(shape, ROLES[side]).add(backdrop(shape)));
    if (look === "own") return own;
    const plain = () => shape.colours.map((_, i) => (shape.partners[(i / 3) | 0] < 0 ? shape.colours[i] : this.view.plain[i % 3]));
    return kept(`${name} ${look}`, () => repainted(own, shape, isPlain ? plain() : shape.bright));
  }

  draw() {
    const { renderer, canvas, isFitted } = this;
    const whole = canvas.getBoundingClientRect();
    const size = `${whole.width} ${whole.height} ${devicePixelRatio}`;
    if (size !== this.size) renderer.setDrawingBufferSize(whole.width, whole.height, Math.min(devicePixelRatio, 2));
    this.size = size;
    renderer.clear();
    uniforms.checkered.value = byId("checker").checked;
    for (const { eye } of this.panes) eye.measure();
    if (this.leader) this.follow(this.leader);
    this.leader = null;
    this.panes.forEach((pane, side) => {
      const box = pane.scene.getBoundingClientRect();
      renderer.setViewport(box.left - whole.left, whole.bottom - box.bottom, box.width, box.height);
      uniforms.pixelsPerUnit.value = renderer.getPixelRatio() * pane.eye.pixelsPerUnit;
      renderer.render(this.objectOf(side, isFitted), pane.eye.aimed());
      if (side && isFitted && byId("overlay").checked) renderer.render(this.objectOf(0, true), pane.eye.aimed());
      pane.pin(this.pinsOf(side));
    });
  }

  pinsOf(side) {
    if (this.isFitted && !side) return [{ point: this.largest, text: "largest", kind: "largest" }];
    const { vertices, points } = this.shapes[side];
    const pointOf = (vertex) => {
      const row = vertices.indexOf(vertex);
      return this.hinted[side].get(vertex) ?? (row >= 0 && vectorAt(points, row));
    };
    const pairs = this.isFitted ? [] : byId("picking").checked ? this.hints.pairs : this.hints.whole;
    const kind = (pair) => (pair.includes(null) ? "hint waiting" : "hint");
    const hints = pairs.map((pair, number) => ({ point: pointOf(pair[side]), text: `${number + 1}`, kind: kind(pair) }));
    return [...hints, ...this.landmarks.pins(side)];
  }

  // Marks the vertex under the pointer and its partner, and returns the words for them.
  hover() {
    const { side, at, byKey } = this.pointer ?? {};
    const pane = this.panes[side];
    const row = pane?.pick(at)?.row;
    this.panes.forEach((each) => (each.mark(null), (each.aim.hidden = !(byKey && each === pane))));
    if (row !== undefined) pane.mark(vectorAt(pane.shape.points, row), false);
    byId("keys").hidden = !(byId("help").hidden = Boolean(byKey));
    const vertex = row === undefined ? "" : `${ROLES[side]} vertex ${pane.shape.vertices[row]}`;
    if (this.moving) return `Click where ${this.landmarks.chosen.name} belongs on the target.`;
    if (byId("picking").checked) return `${this.invitation}${byKey && vertex ? ` Enter picks ${vertex}.` : ""}`;
    const landmark = pane?.pinNear(at)?.landmark;
    const named = landmark ? `${landmark.name}${landmark.state && ` (${landmark.state})`}; ` : "";
    if (row === undefined) return named || `Point at either shape to see ${this.isFitted ? "the distance there" : "the matching point. Grey is outside the overlap"}.`;
    const partner = pane.shape.partners[row];
    if (partner < 0) return `${named}${vertex} is outside the overlap`;
    this.panes[1 - side].mark(vectorAt(pane.shape.partnerPoints, row), true);
    const distance = pane.shape.distances?.[row];
    const gap = distance >= 0 ? `, distance ${rounded(distance)}` : "";
    return `${named}${vertex} → ${ROLES[1 - side]} vertex ${partner}${gap}`;
  }

  get invitation() {
    const { awaited, pairs } = this.hints;
    if (awaited >= 0) return `Now click the same place on the ${ROLES[awaited]}.`;
    const next = pairs.length && !this.on.hints ? `${pairs.length} picked; download them, and run again with --hints. ` : "";
    return `${next}Click a place on either shape.`;
  }

  update() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      if (!this.view || !this.canvas.clientWidth) return;
      if (this.stale) this.draw();
      this.stale = false;
      const words = this.hover();
      if (byId("readout").textContent !== words) byId("readout").textContent = words;
    });
  }

  redraw() {
    this.stale = true;
    this.update();
  }
}

// The box that both views start with, so that they have one scale.
function homeOf(shapes) {
  const [low, high] = [Infinity, -Infinity].map((value) => [value, value, value]);
  for (const { points } of shapes) {
    for (let i = 0; i < points.length; i++) {
      low[i % 3] = Math.min(low[i % 3], points[i]);
      high[i % 3] = Math.max(high[i % 3], points[i]);
    }
  }
  const [x, y, z] = low.map((value, axis) => Math.max((high[axis] - value) / 2, 0.05));
  const centre = new THREE.Vector3(...low.map((value, axis) => (value + high[axis]) / 2 || 0));
  return { centre, reach: [Math.max(x, z), y] }; // wide enough to be turned about the upright
}
