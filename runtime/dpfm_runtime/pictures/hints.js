// The pairs of points that a person clicks, and the file that `--hints` reads.

class Hints {
  // A pair is [source vertex, target vertex]. The last has a null while it waits for its second click.
  constructor(pairs, earlier = []) {
    Object.assign(this, { pairs, earlier });
  }

  get whole() {
    return this.pairs.filter((pair) => !pair.includes(null));
  }

  // The side that the next click should be on, or -1 for either.
  get awaited() {
    return this.pairs.at(-1)?.indexOf(null) ?? -1;
  }

  change(pairs) {
    this.earlier.push(this.pairs);
    this.pairs = pairs;
  }

  add(side, vertex) {
    const pair = this.awaited < 0 ? [null, null] : [...this.pairs.at(-1)];
    pair[side] = vertex;
    // A source vertex has one match, so a finished pair replaces the one that it had.
    const kept = this.whole.filter(([source]) => pair.includes(null) || source !== pair[0]);
    this.change([...kept, pair]);
  }

  remove(number) {
    this.change(this.pairs.filter((_, each) => each !== number));
  }

  undo() {
    this.pairs = this.earlier.pop() ?? this.pairs;
  }

  // The comments name the shapes, so that the file is refused if they are swapped.
  file(stamps) {
    const lines = ["source,target", ...this.whole, `# source: ${stamps[0]}`, `# target: ${stamps[1]}`];
    return new Blob(lines.map((line) => `${line}\n`), { type: "text/csv" });
  }
}

function download(blob, name) {
  made("a", { href: URL.createObjectURL(blob), download: name }).click();
}

// What the page keeps through Reload and Back. A notebook's frame may have no history to keep it in.
const memory = {
  get: (name) => history.state?.[name],
  set(name, value) {
    try {
      history.replaceState({ ...history.state, [name]: value }, "");
    } catch {}
  },
};
