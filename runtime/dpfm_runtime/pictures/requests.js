// Asking the server, and saying what it is doing.

function tell(words, failed = false) {
  byId("status").textContent = words;
  byId("status").classList.toggle("failed", failed);
}

// The reply, or an error in the server's words.
async function ask(address, options) {
  const reply = await fetch(address, options).catch(() => {
    throw new Error("The server does not answer. Is dpfm serve still running?");
  });
  if (reply.ok) return reply;
  const { error } = await reply.json().catch(() => ({ error: `The server answered ${reply.status}.` }));
  throw Object.assign(new Error(error), { status: reply.status });
}

// Tasks take turns, so that results arrive in the order asked. Each may return its last words.
let turn = Promise.resolve();
let waiting = 0;

function inTurn(words, task) {
  document.body.ariaBusy = Boolean(++waiting);
  turn = turn.then(async () => {
    tell(words);
    try {
      tell((await task()) ?? "");
    } catch (error) {
      tell(error.message, true);
    }
    document.body.ariaBusy = Boolean(--waiting);
  });
}
