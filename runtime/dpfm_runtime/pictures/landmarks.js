// The list of landmarks beside the shapes, and their pins.

const TO_CHECK = ["missing", "disputed", "doubtful"];

class Landmarks {
  // Each is { name, state, points }, with a point or null on each side. `choose` takes a number.
  constructor(list, chosen, choose) {
    const urgency = ({ state }) => (TO_CHECK.includes(state) ? 0 : 1);
    this.list = list.map((each, number) => ({ ...each, number }));
    this.ordered = [...this.list].sort((a, b) => urgency(a) - urgency(b));
    this.buttons = this.list.map(({ name, state, number }) =>
      made("button", { className: state, onclick: () => choose(number) }, made("span", {}, name), made("small", {}, state)),
    );
    const count = list.filter((each) => !urgency(each)).length;
    byId("landmarks").hidden = !list.length;
    byId("landmark-count").textContent = `${list.length} landmark${list.length === 1 ? "" : "s"}, ${count} to check`;
    byId("landmark-list").replaceChildren(...this.ordered.map(({ number }) => this.buttons[number]));
    this.select(chosen);
  }

  select(number) {
    this.chosen = this.list[number];
    this.buttons.forEach((button, each) => button.setAttribute("aria-pressed", each === number));
    this.buttons[number]?.scrollIntoView({ block: "nearest", inline: "nearest" });
    byId("move").disabled = !this.chosen;
    byId("lose").disabled = !this.chosen?.points[1];
    byId("restore").disabled = this.chosen?.state !== "corrected";
  }

  // Shows the chosen one at its new place while the server is saving it.
  propose(point) {
    Object.assign(this.chosen, { state: "unsaved", points: [this.chosen.points[0], point] });
    this.buttons[this.chosen.number].lastChild.textContent = this.chosen.state;
  }

  pins(side) {
    const first = (each) => (each === this.chosen ? 0 : 1);
    return [...this.ordered].sort((a, b) => first(a) - first(b)).map((each) => ({
      point: each.points[side],
      text: each.name,
      kind: `landmark ${each.state}${first(each) ? "" : " chosen"}`,
      shy: each !== this.chosen,
      landmark: each,
    }));
  }
}
