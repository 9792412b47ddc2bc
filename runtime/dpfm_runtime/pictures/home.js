// The page at `/`: two files, their match, hints that mend it, a fit, and downloads.

const EMPTY = { shapes: [null, null], hints: [], stiffness: null }; // each shape is { id, name }
const files = new Map(); // by id, to upload again what the server's store has dropped
const slots = [...document.querySelectorAll(".slot")];
let session = EMPTY;
let viewer;

function post(route, fields) {
  const body = new FormData();
  for (const [name, value] of Object.entries(fields)) if (value) body.append(name, value);
  return ask(`v1/${route}`, { method: "POST", body });
}

async function upload(file) {
  const { id, name } = await (await post("shapes", { file })).json();
  files.set(id, file);
  return { id, name };
}

async function result({ shapes, hints, stiffness }, output) {
  const fields = { source: shapes[0].id, target: shapes[1].id, hints: JSON.stringify(hints), stiffness, output };
  const send = (more) => post(stiffness ? "register" : "match", { ...fields, ...more });
  return send().catch((error) => {
    if (error.status !== 404) throw error;
    const [source, target] = shapes.map(({ id }) => files.get(id));
    if (!source || !target) throw new Error("The server no longer has these shapes. Choose them again.");
    return send({ source, target });
  });
}

function lay(next, isShown) {
  memory.set("session", (session = next));
  byId("start").hidden = isShown;
  byId("viewer").hidden = byId("tools").hidden = !isShown;
  slots.forEach((slot, side) => (slot.querySelector("output").value = next.shapes[side]?.name ?? ""));
  byId("stiffness").value = next.stiffness ?? byId("stiffness").value;
  byId("meshes").disabled = !next.stiffness;
  if (!next.stiffness && byId("format").selectedOptions[0].parentElement.id === "meshes") byId("format").value = "npz";
  document.title = isShown ? next.shapes.map(({ name }) => name).join(" → ") : "dpfm";
}

async function present(next, again = false) {
  if (next.shapes.includes(null)) return lay(next, false);
  const view = await (await result(next, "view")).json();
  lay(next, true);
  viewer ??= new Viewer({ hints: mend });
  viewer.show(view, { again });
}

// New shapes are a new entry in the history, so that Back returns to the last ones.
async function begin(shapes) {
  if (!session.shapes.includes(null)) history.pushState(null, "");
  lay({ ...EMPTY, shapes }, false);
  if (!shapes.includes(null)) tell("Matching…");
  await present(session);
}

function take(given, side) {
  if (!given.length) return;
  inTurn("Reading…", async () => {
    if (given.length > 2) throw new Error("Give one or two files. Put a shape and the files that it needs in one .zip.");
    const shapes = [...session.shapes];
    const first = given.length > 1 ? 0 : (side ?? (shapes[0] ? 1 : 0));
    for (const [at, file] of given.entries()) shapes[first + at] = await upload(file);
    await begin(shapes);
  });
}

function mend() {
  inTurn("Matching with the hints…", async () => {
    const hints = viewer.hints.whole; // the latest, if more came while it waited
    if (`${hints}` !== `${session.hints}`) await present({ ...session, hints, stiffness: null }, true);
    return `Matched with ${hints.length} hint${hints.length === 1 ? "" : "s"}.`;
  });
}

const actions = {
  demo: () =>
    inTurn("Reading…", async () => {
      const fetched = async (name) => upload(new File([await (await ask(`demo/${name}`)).blob()], name));
      await begin(await Promise.all(["scan.ply", "body.obj"].map(fetched)));
    }),
  new: () => inTurn("", () => begin(EMPTY.shapes)),
  swap: () => inTurn("", () => begin([...session.shapes].reverse())),
  "run-fit": () =>
    inTurn("Fitting…", async () => {
      await present({ ...session, stiffness: byId("stiffness").value }, true);
      viewer.paint("fitted");
      byId("format").value = "ply";
    }),
  save: () =>
    inTurn("Writing…", async () => {
      const reply = await result(session, byId("format").value);
      download(await reply.blob(), decodeURIComponent(reply.headers.get("Content-Disposition").split("''")[1]));
      const warnings = JSON.parse(reply.headers.get("Dpfm-Warnings"));
      return warnings.filter((each) => !each.endsWith(viewer.view.warning)).join(" ");
    }),
};
for (const [id, act] of Object.entries(actions)) byId(id).addEventListener("click", act);

slots.forEach((slot, side) =>
  slot.addEventListener("change", ({ target }) => {
    take([...target.files], side);
    target.value = "";
  }),
);
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  const side = [...slots, ...document.querySelectorAll(".pane")].findIndex((each) => each.contains(event.target));
  take([...event.dataTransfer.files], side < 0 ? undefined : side % 2);
});

function resume() {
  const kept = memory.get("session") ?? EMPTY;
  inTurn("Matching…", () =>
    present(kept).catch((error) => {
      lay(EMPTY, false);
      throw error;
    }),
  );
}

addEventListener("popstate", resume);
resume();
