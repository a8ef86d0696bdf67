// The run holds all state. This page shows its latest view, and sends actions that name the turn they saw.

const POLL_MILLISECONDS = 400;
const KEYS = {
  arrowleft: "left",
  a: "left",
  arrowright: "right",
  d: "right",
  t: "tie",
  u: "undo",
  backspace: "undo",
};
const STATUS = {
  judging: "",
  sending: "That was the last pair for now. You can undo it for a moment longer.",
  waiting: "The run is working. The next pairs will appear here by themselves.",
  finished: "The run has ended, and it has all your answers. You can close this page.",
  lost: "The run does not answer. If it has ended or was started again, see its terminal.",
};

const element = (id) => document.getElementById(id);
const button = (action) => document.querySelector(`[data-action="${action}"]`);

let view = { turn: -1, stage: "waiting", answered: 0, total: 0 };
let isSending = false;

function write(id, text) {
  // Always as text. Unchanged text is left alone, which keeps a selection.
  if (element(id).textContent !== text) element(id).textContent = text;
}

function show(next) {
  if (next.turn < view.turn) return; // A poll that an action overtook.
  if (next.turn > view.turn) {
    write("note", next.last_choice ? `Last answer: ${next.last_choice}` : "");
    document.querySelector("main").scrollTo(0, 0);
  }
  view = next;
  const isJudging = view.stage === "judging";
  const total = view.stage === "finished" ? view.answered : view.total;
  document.body.dataset.stage = view.stage;
  document.title = isJudging ? "Your turn · rlhfcomp" : "rlhfcomp";
  write("status", STATUS[view.stage]);
  write("count", `${view.answered} answered` + (total > view.answered ? `, up to ${total - view.answered} to go` : ""));
  for (const id of ["criterion", "prompt", "left", "right"]) write(id, view[id] ?? "");
  element("progress").value = total ? view.answered / total : 0;
  element("pair").hidden = !isJudging;
  for (const action of ["left", "tie", "right"]) button(action).disabled = !isJudging;
  button("undo").disabled = !view.last_choice;
}

async function call(route, options) {
  try {
    const response = await fetch(route + location.search, options);
    show(await response.json());
    if (response.status === 409) write("note", "Not counted: the run had already moved on.");
  } catch {
    if (view.stage !== "finished") show({ ...view, stage: "lost", last_choice: null });
  }
}

async function act(action) {
  if (isSending || button(action).disabled) return;
  isSending = true;
  const body = JSON.stringify({ turn: view.turn, action });
  await call("action", { method: "POST", headers: { "Content-Type": "application/json" }, body });
  isSending = false;
}

async function poll() {
  await call("view");
  if (view.stage !== "finished") setTimeout(poll, POLL_MILLISECONDS);
}

// A held key and a double click would answer pairs that nobody has read.
document.addEventListener("keydown", (event) => {
  const action = KEYS[event.key.toLowerCase()];
  if (event.repeat && event.key === "Enter") event.preventDefault();
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  if (!event.repeat) act(action);
});
for (const control of document.querySelectorAll("button")) {
  control.addEventListener("click", (event) => {
    const { action } = control.dataset;
    if (event.detail < 2 || action === "undo") act(action);
    if (event.detail) control.blur(); // Or the space bar, meant to scroll, would press it again.
  });
}
poll();
