// An orthographic view of one element, and the mouse, touch and key gestures that change it.

const CLICK_PIXELS = 4; // a pointer that moves further is dragging
const ZOOMS = [0.3, 100];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_ZOOMS = { "+": 1.25, "=": 1.25, "-": 0.8, _: 0.8 };
const KEY_TURN = Math.PI / 18;
const KEY_PIXELS = 8;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Right, up and back, about as upright as `before`. Axes are replaced and never changed, so that they
// can be shared, and can key what depends on them.
function axesFrom(back, before) {
  const right = before[Math.abs(before[1].dot(back)) > 0.99 ? 2 : 1].clone().cross(back).normalize();
  return [right, back.clone().cross(right).normalize(), back.clone().normalize()];
}

// Places on the element are [x, y] in pixels. `on` may have turned(), moved(at), pointed(at or null),
// clicked(at) and reset().
class Eye {
  constructor(element, on) {
    Object.assign(this, { element, on, camera: new THREE.OrthographicCamera(-1, 1, 1, -1, -200, 200) });
    this.home = { centre: new THREE.Vector3(), reach: [1, 1] };
    this.reset();
    this.listenToPointers();
    element.addEventListener("keydown", (event) => this.key(event) && event.preventDefault());
  }

  reset() {
    this.axes = [new THREE.Vector3(1, 0, 0), new THREE.Vector3(0, 1, 0), new THREE.Vector3(0, 0, 1)];
    this.centre = this.home.centre.clone();
    this.zoom = 1;
  }

  measure() {
    this.size = [Math.max(this.element.clientWidth, 1), Math.max(this.element.clientHeight, 1)];
  }

  get middle() {
    return this.size.map((length) => length / 2);
  }

  get pixelsPerUnit() {
    return this.zoom * Math.min(...this.middle.map((half, axis) => half / (1.08 * this.home.reach[axis])));
  }

  // Along the view's right, up and back.
  turned(point) {
    return this.axes.map((axis) => axis.dot(point));
  }

  onScreen(point) {
    const [x, y] = this.turned(point.clone().sub(this.centre));
    return [this.middle[0] + x * this.pixelsPerUnit, this.middle[1] - y * this.pixelsPerUnit];
  }

  inPlane([x, y]) {
    const [right, up] = this.turned(this.centre);
    return [right + (x - this.middle[0]) / this.pixelsPerUnit, up - (y - this.middle[1]) / this.pixelsPerUnit];
  }

  sees(point) {
    return this.onScreen(point).every((value, axis) => value >= 0 && value <= this.size[axis]);
  }

  aimed() {
    const { camera, centre, axes } = this;
    const [right, top] = this.middle.map((half) => half / this.pixelsPerUnit);
    Object.assign(camera, { left: -right, right, top, bottom: -top }).updateProjectionMatrix();
    camera.position.copy(centre);
    camera.up.copy(axes[1]);
    camera.lookAt(centre.clone().sub(axes[2]));
    return camera;
  }

  turn(across, down) {
    const [right, up] = this.axes;
    const turned = (axis) => axis.clone().applyAxisAngle(right, -down).applyAxisAngle(up, -across);
    const axes = this.axes.map(turned);
    this.axes = axesFrom(axes[2], axes);
    this.on.turned?.();
  }

  shift(across, down) {
    this.centre.addScaledVector(this.axes[0], -across / this.pixelsPerUnit);
    this.centre.addScaledVector(this.axes[1], down / this.pixelsPerUnit);
  }

  move(across, down) {
    this.shift(across, down);
    this.on.moved?.(this.middle);
  }

  // What is at that place stays there.
  magnify(factor, at) {
    const [across, down] = at.map((value, axis) => value - this.middle[axis]);
    this.shift(-across, -down);
    this.zoom = clamp(this.zoom * factor, ...ZOOMS);
    this.shift(across, down);
    this.on.moved?.(at);
  }

  // Whether the key was one of ours. The keyboard points at the middle.
  key({ key, shiftKey, ctrlKey, metaKey, altKey }) {
    if (ctrlKey || metaKey || altKey) return false;
    if (key in ARROWS && shiftKey) this.move(...ARROWS[key].map((step) => -step * KEY_PIXELS));
    else if (key in ARROWS) this.turn(...ARROWS[key].map((step) => step * KEY_TURN));
    else if (key in KEY_ZOOMS) this.magnify(KEY_ZOOMS[key], this.middle);
    else if (key === "0" || key === "Home") this.on.reset?.();
    else if (key === "Enter" || key === " ") this.on.clicked?.(this.middle);
    else return false;
    this.on.pointed?.(this.middle, true);
    return true;
  }

  listenToPointers() {
    const { element, on } = this;
    const held = new Map();
    let travel = 0;
    const place = ({ clientX, clientY }) => {
      const { left, top } = element.getBoundingClientRect();
      return [clientX - left, clientY - top];
    };
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    const listen = (type, handle) => element.addEventListener(type, handle, { passive: false });

    listen("pointerdown", (event) => {
      travel = held.size ? Infinity : 0;
      held.set(event.pointerId, place(event));
      element.setPointerCapture(event.pointerId);
    });
    listen("pointermove", (event) => {
      const [at, before] = [place(event), held.get(event.pointerId)];
      if (!before) return on.pointed?.(at);
      if ((travel += apart(at, before)) <= CLICK_PIXELS) return (travel = 0);
      held.set(event.pointerId, at);
      on.pointed?.(null);
      const [across, down] = [at[0] - before[0], at[1] - before[1]];
      const other = [...held.values()].find((each) => each !== at);
      if (other) {
        this.shift(across / 2, down / 2);
        this.magnify((apart(at, other) || 1) / (apart(before, other) || 1), at.map((value, axis) => (value + other[axis]) / 2));
      } else if (event.buttons & 6 || event.shiftKey) this.move(across, down);
      else this.turn(...[across, down].map((pixels) => (4 * pixels) / Math.min(...this.size)));
    });
    listen("pointerup", (event) => {
      if (!held.delete(event.pointerId) || travel) return;
      on.pointed?.(place(event));
      if (event.button === 0) on.clicked?.(place(event));
    });
    listen("pointercancel", (event) => held.delete(event.pointerId));
    listen("pointerleave", (event) => event.pointerType === "touch" || on.pointed?.(null));
    listen("contextmenu", (event) => event.preventDefault());
    listen("wheel", (event) => {
      event.preventDefault();
      this.magnify(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), place(event));
    });
  }
}
