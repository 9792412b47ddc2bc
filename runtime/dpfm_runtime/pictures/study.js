// A study's list opens each specimen in the viewer. Its data comes only then, so any number open quickly.

const isServed = "served" in byId("specimen").dataset;
const links = () => [...document.querySelectorAll("a[data-name]")];
const linkTo = (name) => links().find((link) => link.dataset.name === name);
const address = (name) => `v1/study/specimen?name=${encodeURIComponent(name)}`;
let current, viewer, specimenLoaded;

// A page that was opened as a file may not fetch another, but may run it.
function fromFile(link) {
  return new Promise((resolve, reject) => {
    const lost = () => reject(new Error("Its view is not here. Keep the study's hidden .dpfm folder beside this page, or run dpfm serve on the study."));
    const script = made("script", { src: link.dataset.view, onerror: lost });
    script.onload = () => (script.remove(), lost());
    specimenLoaded = resolve;
    document.head.append(script);
  });
}

function correct(words, change) {
  const name = current;
  inTurn(words, async () => {
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(change) };
    const { view, card, heading } = await (await ask(address(name), options)).json();
    linkTo(name).closest("figure").outerHTML = card;
    document.querySelector("h1").textContent = heading;
    if (name === current) viewer.show(view, { again: true, hintsName: `${name}.csv` });
    return "Saved.";
  });
}

function route() {
  const link = links().find((each) => each.hash === location.hash);
  const left = linkTo(current);
  const name = (current = link?.dataset.name);
  byId("specimen").hidden = !link;
  byId("list").inert = Boolean(link);
  if (!link) return left?.focus();
  const all = links();
  byId("position").textContent = `${all.indexOf(link) + 1} of ${all.length}`;
  byId("previous").disabled = link === all[0];
  byId("next").disabled = link === all.at(-1);
  byId("viewer").hidden = true;
  inTurn("Loading…", async () => {
    if (name !== current) return;
    const view = isServed ? await (await ask(address(name))).json() : await fromFile(link);
    if (name !== current) return;
    const hints = (pairs) => correct("Fitting with the hints…", { hints: pairs });
    viewer ??= new Viewer(isServed ? { hints, landmark: (change) => correct("Saving…", change) } : {});
    viewer.show(view, { paint: view.landmarks.length ? "plain" : "fitted", hintsName: `${name}.csv` });
    return isServed ? "" : "To correct it, run dpfm serve on the study's folder.";
  });
}

const step = (by) => (location.hash = links()[links().indexOf(linkTo(current)) + by].hash);
byId("previous").addEventListener("click", () => step(-1));
byId("next").addEventListener("click", () => step(1));
addEventListener("hashchange", route);
route();
