// The page as a whole: the news from the server, the answer and its status, the text, undoing and saving.

const QUALITIES = {
  quick: "Quick answer, not checked",
  checked: "Checked answer",
  unchecked: "Not checked, as output.error is false",
};
let isLost = false; // whether the server has gone
let sent = null; // the text that the server was last given from here, or has shown
let typing = { gesture: null, timer: null };

const isSettled = () => !isAhead() && !typing.timer;

/** Say which answer is shown. One to another state of the case is faded and stamped. */
function showStatus() {
  if (!state.case) return;
  const { answer, solving } = state;
  const isCurrent = isSettled() && answer?.of === state.case.state && shownAnswer === answer;
  const { mistake } = isSettled() ? state.case : {};
  const { status, message } = (isSettled() && !mistake && solving) || {};
  const warned = answer?.warnings.length ? `, with ${answer.warnings.length > 1 ? "warnings" : "a warning"}` : "";
  const lacking = { failed: "The solve failed", cancelled: "Cancelled" }[status] ?? "Solving";
  const words = isLost ? "No server" : mistake ? "The case has a mistake" : isCurrent ? QUALITIES[answer.quality] + warned : lacking;
  const isOld = Boolean(answer) && (!isCurrent || isLost);
  byId("badge").textContent = words + (isOld ? ". What is shown is out of date" : "");
  byId("badge").className =
    isLost || mistake || status === "failed" ? "failed" : !isCurrent ? "" : answer.quality === "checked" && !warned ? "checked" : "quick";
  byId("study").classList.toggle("old", isOld);
  byId("stamp").hidden = !isOld;
  byId("fault").hidden = !(byId("fault").textContent = mistake?.message ?? message ?? "");
  if (["failed", "cancelled"].includes(status)) rebuild(byId("solving"), "again", () => [button("Solve again", () => act("solve"))]);
  else showProgress(byId("solving"), "solving");
  showAnswers();
}

function showText() {
  const [area, { text, mistake }] = [byId("text"), state.case];
  if (isSettled() && sent !== text) area.value = sent = text;
  area.rows = area.value.split("\n").length + 5;
  const note = byId("line-fault");
  note.hidden = !mistake?.line || area.value !== text;
  note.style.top = `${20 * (mistake?.line - 1)}px`;
  note.firstChild.textContent = mistake?.message;
}

function showAll() {
  const isOpen = Boolean(state.case) && !isChoosing;
  byId("start").hidden = isOpen;
  for (const id of ["study", "filing", "status", "name", "saved"]) byId(id).hidden = !isOpen;
  byId("open").hidden = !state.case;
  byId("open").textContent = isOpen ? "Open…" : "Back to the case";
  if (!state.case) return;
  const { name, isSaved, isOvertaken, canUndo, canRedo } = state.case;
  document.title = `${(byId("name").textContent = name)} · popfem`;
  byId("saved").textContent = isSaved ? "saved" : "not saved";
  [byId("undo").disabled, byId("redo").disabled, byId("overtaken").hidden] = [!canUndo, !canRedo, !isOvertaken];
  if (!isAhead()) [showForm, showQuestions, showDrawing].forEach((show) => drag || show());
  showText();
  showStatus();
}

let shownAnswer = null;

async function showAnswer(answer) {
  await plot.showFrames(answer?.frames ? JSON.parse(answer.frames) : null);
  const warnings = (answer?.warnings ?? []).map((words) => make("p", { className: "warning" }, words));
  byId("warnings").replaceChildren(...warnings);
  byId("sentences").textContent = answer?.sentences.join(" ") ?? "";
  byId("table").innerHTML = answer?.table ?? ""; // the report's own, which escapes users' words
  shownAnswer = answer;
}

async function listen() {
  for (;;) {
    const news = await request(`news/${state.version}`).catch(() => null);
    if (isLost !== !news) {
      isLost = byId("editing").inert = byId("asking").inert = byId("tools").inert = !news;
      complain(isLost ? GONE : "");
      showStatus();
    }
    if (isLost) {
      await new Promise((again) => setTimeout(again, 2000)); // the machine may only have slept
      continue;
    }
    const isFirst = !state.version;
    Object.assign(state, news);
    if (isFirst && !state.case) showChoices();
    if (["case", "outline", "answer"].some((part) => part in news)) showAll();
    if ("outline" in news) await plot.showHabitats(news.outline?.habitats);
    if ("answer" in news) await showAnswer(news.answer);
    showStatus();
  }
}

function sendText() {
  if (!typing.timer) return;
  typing.timer = clearTimeout(typing.timer);
  act("rewrite", () => ({ before: sent, text: (sent = byId("text").value) }), typing.gesture);
}

byId("text").oninput = () => {
  clearTimeout(typing.timer);
  typing = { gesture: typing.gesture ?? newGesture(), timer: setTimeout(sendText, 300) };
  showText();
  showStatus();
};
byId("text").onblur = () => {
  sendText();
  typing.gesture = null;
};
// What is typed in the last moment before a reload must not be lost.
window.onbeforeunload = (event) => {
  document.activeElement.blur();
  if (queue.length > 1) event.preventDefault();
};

async function save(name) {
  document.activeElement.blur();
  if (name) await act("save", { name });
}

byId("undo").onclick = () => act("step", { back: true });
byId("redo").onclick = () => act("step", { back: false });
byId("save").onclick = () => save(state.case.name);
byId("save-as").onclick = () => save(prompt("The name of the new case file", state.case.name.replace(/\.toml$/, "-2.toml")));
byId("reread").onclick = () => act("reread");
byId("trouble").lastChild.onclick = () => complain("");
byId("plot").dataset.height = clamp(innerHeight - 440, 340, 640);
document.onkeydown = (event) => {
  const isTyping = event.target === byId("text") || event.target.isTyping;
  const name = { s: "save", z: !isTyping && (event.shiftKey ? "redo" : "undo") }[event.key?.toLowerCase()];
  if (!(event.ctrlKey || event.metaKey) || !name || !state.case) return;
  event.preventDefault();
  byId(name).click();
};
for (const tabs of document.querySelectorAll("nav")) {
  const panels = tabs.dataset.shows.split(" ").map(byId);
  const show = (chosen) =>
    panels.forEach((panel, index) => (panel.hidden = !(tabs.children[index].ariaPressed = index === chosen)));
  panels.forEach((_, index) => (tabs.children[index].onclick = () => show(index)));
  show(0);
}
listen();
