// The server holds all state. This page asks for each next view, which is how the replies stream, and sends actions.

const RETRY_MILLISECONDS = 1000;
const ENDED = "The chat has ended, or does not answer. Your votes are saved. See its terminal for a new link.";
const NO_EXCHANGE = { stage: "idle", left: { name: "base", text: "" }, right: { name: "tuned", text: "" } };

const element = (id) => document.getElementById(id);
const button = (action) => document.querySelector(`[data-action="${action}"]`);
const [promptBox, slider, blindBox] = ["prompt", "strength", "blind"].map(element);

let exchange = NO_EXCHANGE;
let lastAction = Promise.resolve();

function write(id, text) {
  // Always as text. Unchanged text is left alone, which keeps a selection.
  if (element(id).textContent !== text) element(id).textContent = text;
}

function title(side) {
  const { name } = exchange[side];
  if (name === "tuned") return exchange.id ? `Tuned, at strength ${exchange.strength}` : "Tuned";
  return name === "base" ? "Base" : { left: "Left", right: "Right" }[side];
}

function remark({ is_cut, is_reasoning }, limit) {
  if (is_cut) return `Cut at the limit of ${limit} tokens${is_reasoning ? ", while still thinking" : ""}`;
  return is_reasoning && exchange.stage === "writing" ? "Thinking…" : "";
}

function note({ votes, votes_file }) {
  if (exchange.stage === "writing") return "Writing…";
  if (exchange.stage === "stopped" && !exchange.error) return "Stopped. Only whole replies take a vote.";
  if (exchange.stage === "written" && !exchange.takes_a_vote) return "The replies are equal, so there is no vote.";
  if (!(votes.tuned + votes.base + votes.tie)) return `Votes are optional. They go to ${votes_file}.`;
  const saved = exchange.vote ? "Saved. " : "";
  return `${saved}Votes so far: ${votes.tuned} for tuned, ${votes.base} for base, ${votes.tie} tied.`;
}

function show(view) {
  exchange = view.exchange ?? NO_EXCHANGE;
  const isWriting = exchange.stage === "writing";
  document.title = `${view.run} · rlhfcomp`;
  document.body.dataset.stage = exchange.stage;
  write("about", `${view.run} · ${view.model}`);
  write("error", view.is_closed ? ENDED : (exchange.error ?? ""));
  write("note", note(view));
  write("asked", exchange.prompt ?? "");
  element("pair").ariaBusy = isWriting; // A screen reader then reads the replies once, and not at every token.
  for (const side of ["left", "right"]) {
    write(side, exchange[side].text);
    write(`${side}-name`, title(side));
    write(`${side}-remark`, remark(exchange[side], view.max_new_tokens));
    element(`${side}-card`).dataset.name = exchange[side].name ?? "";
  }
  for (const choice of ["left", "tie", "right"]) {
    button(choice).disabled = !exchange.takes_a_vote;
    button(choice).ariaPressed = exchange.vote === choice;
  }
  button("undo").disabled = !exchange.vote;
  button("undo").hidden = isWriting;
  button("stop").hidden = !isWriting;
  showForm();
}

function showForm() {
  const strength = slider.valueAsNumber;
  const meanings = ["The base model", "Weaker than tuned", "As tuned", "Stronger than tuned, so max_kl may not hold"];
  write("strength-value", strength.toFixed(2));
  write("strength-meaning", meanings[strength && 2 + Math.sign(strength - 1)]);
  // Once the box holds other text, the replies need their own prompt above them.
  element("asked").hidden = !exchange.id || exchange.prompt === promptBox.value;
}

// One at a time, or a quick run of slider steps could arrive out of order.
function send(action) {
  lastAction = lastAction.then(() => post(action));
}

async function post(action) {
  try {
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(action) };
    const response = await fetch(`action${location.search}`, options);
    if (response.status === 413) write("error", "The prompt is too long. Shorten it.");
    else if (!response.ok) write("error", (await response.json()).error);
  } catch {
    write("error", ENDED);
  }
}

function ask(prompt, sameNoise) {
  send({ action: "ask", prompt, strength: slider.valueAsNumber, blind: blindBox.checked, same_noise: sameNoise });
}

async function follow() {
  for (let version = -1; ; ) {
    try {
      const view = await (await fetch(`view${location.search}&after=${version}`)).json();
      if (version < 0 && view.exchange) restoreForm(view.exchange);
      if (view.version !== version || view.is_closed || element("error").textContent === ENDED) show(view);
      if (view.is_closed) return;
      version = view.version;
    } catch {
      write("error", ENDED);
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}

function restoreForm({ prompt, strength, left }) {
  promptBox.value ||= prompt;
  slider.value = strength;
  blindBox.checked = !left.name;
}

document.querySelector("form").addEventListener("submit", (event) => {
  event.preventDefault();
  ask(promptBox.value, false);
});
promptBox.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  if (!event.repeat) ask(promptBox.value, false);
});
for (const input of [promptBox, slider]) input.addEventListener("input", showForm);
slider.addEventListener("change", () => exchange.id && ask(exchange.prompt, true));
for (const control of document.querySelectorAll("footer button")) {
  control.addEventListener("click", () => send({ action: control.dataset.action, id: exchange.id }));
}
follow();
