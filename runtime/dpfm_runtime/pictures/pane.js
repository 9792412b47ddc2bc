// One shape's part of the viewer: its own view, its heading, and the marks over it.

const NAME_END = 14; // letters of a long name that always show
const CLOSE_UP = 2.5;
const AROUND = [-1, 0, 1].flatMap((x) => [-1, 0, 1].flatMap((y) => [-1, 0, 1].map((z) => new THREE.Vector3(x, y, z))))
  .filter((each) => each.lengthSq())
  .map((each) => each.normalize());

function made(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

class Pane {
  constructor(element, on) {
    this.element = element;
    this.scene = element.querySelector(".scene");
    this.marker = made("div", { className: "marker", hidden: true });
    this.aim = made("div", { className: "aim", hidden: true });
    this.pins = made("div", { style: "inset: 0; isolation: isolate" });
    this.scene.append(this.pins, this.marker, this.aim);
    this.eye = new Eye(this.scene, on);
  }

  name(name, summary) {
    const letters = [...name];
    const parts = [letters.slice(0, -NAME_END), letters.slice(-NAME_END)];
    const heading = this.element.querySelector("h2");
    heading.replaceChildren(...parts.map((part) => made("span", {}, part.join(""))));
    heading.title = name;
    this.element.querySelector(".summary").textContent = summary;
  }

  // The surface at a place, with `row` its nearest vertex there; or undefined.
  pick(at) {
    const [hit] = frontAt(this.shape, this.eye.axes, [this.eye.inPlane(at)]);
    return hit && { ...hit, row: hit.rows[hit.weights.indexOf(Math.max(...hit.weights))] };
  }

  // The `wanted` vertex at a place, or else the nearest to it.
  nearest(at, wanted) {
    const hit = this.pick(at);
    if (hit && wanted(hit.row)) return hit.row;
    const [x, y] = this.eye.inPlane(at);
    const turned = turnedPoints(this.shape, this.eye.axes);
    const away = (row) => Math.hypot(turned[3 * row] - x, turned[3 * row + 1] - y) - 0.05 * turned[3 * row + 2];
    return leastRow(this.shape, (row) => (wanted(row) ? away(row) : Infinity));
  }

  closeIn(point) {
    Object.assign(this.eye, { centre: point.clone(), zoom: Math.max(this.eye.zoom, CLOSE_UP) });
  }

  shows(point, axes) {
    this.eye.axes = axes;
    return !areBehind(this.shape, this.eye, [point])[0];
  }

  // Views of the point, the best first: `axes` if they face it, then the squarest.
  viewsOf(point, axes) {
    const normal = normalAt(this.shape, point);
    const squareness = (back) => Math.abs(back.dot(normal));
    const outward = normal.clone().multiplyScalar(normal.dot(point) < 0 ? -1 : 1);
    const backs = [outward, outward.clone().negate(), ...[...AROUND].sort((a, b) => squareness(b) - squareness(a))];
    const views = backs.map((back) => axesFrom(back, axes));
    return squareness(axes[2]) > 0.5 ? [axes, ...views] : views;
  }

  put(element, point) {
    const [x, y] = this.eye.onScreen(point);
    Object.assign(element.style, { left: `${x}px`, top: `${y}px` });
    return [x, y];
  }

  mark(point, mayBeBehind) {
    this.marker.hidden = !point;
    if (!point) return;
    this.put(this.marker, point);
    this.marker.classList.toggle("behind", mayBeBehind && areBehind(this.shape, this.eye, [point])[0]);
  }

  // Each is { point, text, kind, shy }, the most important first. A shy one gives up its text where
  // that would cover another's, and all of itself when it is behind the shape.
  pin(pins) {
    const seen = pins.filter(({ point }) => point && this.eye.sees(point));
    const behind = areBehind(this.shape, this.eye, seen.map(({ point }) => point));
    const taken = [];
    this.shown = [];
    const elements = seen.flatMap((pin, i) => {
      if (pin.shy && behind[i]) return [];
      const element = made("div", { className: `pin ${pin.kind}${behind[i] ? " behind" : ""}` });
      const [x, y] = this.put(element, pin.point);
      const end = x + 14 + 6.2 * pin.text.length;
      if (!pin.shy || !taken.some((box) => Math.abs(box.y - y) < 14 && box.x < end && x < box.end)) {
        element.append(made("span", {}, pin.text));
        taken.push({ x, y, end });
      }
      this.shown.push({ ...pin, at: [x, y] });
      return element;
    });
    this.pins.replaceChildren(...elements.reverse());
  }

  pinNear([x, y]) {
    return this.shown?.find(({ at }) => Math.hypot(at[0] - x, at[1] - y) < 8);
  }
}
