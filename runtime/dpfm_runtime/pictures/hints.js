// The pairs of points that a person clicks, and the file that `--hints` reads.
"use strict";

class Hints {
  // Each end of a pair is { vertex, point }; a pair that waits for its second click has a gap.
  constructor(pairs, container) {
    this.pairs = pairs;
    this.container = container;
  }

  get whole() {
    return this.pairs.filter(([source, target]) => source && target);
  }

  get words() {
    const last = this.pairs.at(-1);
    if (last && !last[0]) return "Now click the same place on the source.";
    if (last && !last[1]) return "Now click the same place on the target.";
    const count = this.pairs.length;
    const next = count ? `${count} picked; download them and run again with --hints hints.csv. ` : "";
    return `${next}Click a place on either shape.`;
  }

  add(side, end) {
    if (this.whole.length === this.pairs.length) this.pairs.push([]);
    const pair = this.pairs.at(-1);
    pair[side] = end;
    // A source vertex has one match, so a new one replaces the old.
    this.pairs = this.pairs.filter((each) => each === pair || each[0].vertex !== pair[0]?.vertex);
  }

  undo() {
    this.pairs.pop();
  }

  // `place(element, side, end)` puts an element over that end.
  show(place) {
    const pins = this.pairs.flatMap((pair, number) =>
      pair.flatMap((end, side) => {
        const pin = document.createElement("div");
        pin.className = pair[0] && pair[1] ? "pin" : "pin waiting";
        pin.textContent = number + 1;
        place(pin, side, end);
        return pin;
      }),
    );
    this.container.replaceChildren(...pins);
  }

  download() {
    const rows = this.whole.map(([source, target]) => `${source.vertex},${target.vertex}\n`);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(["source,target\n", ...rows], { type: "text/csv" }));
    link.download = "hints.csv";
    link.click();
  }
}

