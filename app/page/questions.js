// Scenarios, and the questions. The answer to each is the report that its command writes.

const QUESTIONS = ["run", "scenarios", "threshold", "sensitivity", "optimise"];
const formOf = (question) => byId(question).querySelector("form");
const DOWNLOADS = /\.(html|tif|gpkg|geojson|csv)$/;

/** The changes that give a case an effort to plan, and an aim. */
function effortChanges({ amount, rate, budget, aim, figure }) {
  return [
    [["control", "effort"], { budget: Number(budget) }],
    [["zone", "treated"], { where: "0 < 1", add: { [rate]: `${amount} * effort` } }],
    [["optimise"], { [aim]: figure }],
  ];
}

function answerOf(question, { status, message, files, serial, command, folder }) {
  if (status === "cancelled") return [make("p", {}, "This was cancelled.")];
  if (status === "failed") return [make("p", { className: "mistake" }, message)];
  if (status !== "done") return [];
  const address = (name) => `results/${question}/${encodeURIComponent(name)}?${serial}`;
  const report = make("iframe", { src: address("report.html"), title: "The report" });
  report.onload = () => {
    const page = report.contentDocument.documentElement;
    new ResizeObserver(() => (report.height = page.offsetHeight + 4)).observe(page);
  };
  const links = files.filter((name) => DOWNLOADS.test(name)).sort((a, b) => b.endsWith("html") - a.endsWith("html"));
  return [
    make("p", { className: "warning" }, "Out of date: the case has changed since this was asked. Ask again."),
    make("p", {}, "Download ", links.flatMap((name) => [make("a", { href: address(name), download: name }, name), " "])),
    make("p", {}, make("small", {}, `These are in ${folder}. Once the case is saved, `, make("code", {}, command), " gives the same.")),
    report,
  ];
}

function showScenarios() {
  const { changes } = state.case;
  const names = Object.keys(valueAt(["scenario"]) ?? {});
  const line = ({ key, text }) =>
    make("label", {}, make("input", { type: "checkbox", checked: true, key }), ` ${dotted(key)} ${text === null ? "is removed" : `= ${text}`}`);
  const lead = changes.length
    ? "These changes are not in the base yet. Those that are ticked go into the scenario, and the case goes back to the base."
    : "Change the case, and then keep those changes here as a scenario.";
  rebuild(byId("changes"), changes, () => [make("p", {}, lead), changes.map(line)]);
  byId("keeping").hidden = !changes.length;
  byId("scenario-name").placeholder = freeName(["scenario"], "option");
  formOf("scenarios").hidden = !names.length;
  rebuild(byId("kept"), names, () =>
    names.map((name) =>
      make("p", {}, make("b", {}, name), " ",
        button("Try it in the case", () => act("try_scenario", { name }), `Try ${name}`), " ",
        button("Remove", () => edit([[["scenario", name], null]]), `Remove the scenario ${name}`)),
    ),
  );
}

function showQuestions() {
  const numbers = state.case.groups.flatMap(({ key, rows, isTechnical }) => (isTechnical && key[0] !== "mesh" ? [] : rows));
  const figures = state.answer?.figures ?? [];
  const rates = ["mortality", ...state.case.rates.filter((rate) => rate !== "mortality")];
  const [threshold, sensitivity, optimise] = QUESTIONS.slice(2).map((question) => formOf(question).elements);
  const key = threshold.key.value;
  offer(threshold.key, numbers.filter((row) => row.isNumber).map((row) => dotted(row.key)));
  if (threshold.key.value !== key) threshold.key.onchange();
  offer(threshold.figure, figures);
  offer(sensitivity.rate, [...rates, ...["control", "parameters"].flatMap((table) => Object.keys(valueAt([table]) ?? {}))]);
  offer(optimise.rate, rates);
  for (const { figure } of [sensitivity, optimise]) offer(figure, figures.toSorted((a, b) => (b === "total") - (a === "total")));
  byId("aimed").hidden = !(byId("effort").hidden = Boolean(valueAt(["optimise"])));
  optimise.budget.required = !byId("effort").hidden;
  showScenarios();
}

function showAnswers() {
  for (const question of QUESTIONS) {
    const [progress, outcome] = [...byId(question).children].slice(-2);
    const part = state[question] ?? {};
    outcome.classList.toggle("outdated", part.of !== state.case.state || !isSettled());
    showProgress(progress, question);
    rebuild(outcome, part.status === "working" || part, () => answerOf(question, part));
  }
}

for (const question of QUESTIONS) {
  byId(question).append(make("div"), make("div", { className: "outcome" }));
  formOf(question).onsubmit = async (event) => {
    event.preventDefault();
    const options = Object.fromEntries(new FormData(event.target));
    if (question === "optimise" && !valueAt(["optimise"]) && !(await edit(effortChanges(options)))) return;
    act("ask", { question, options });
  };
}
formOf("threshold").elements.key.onchange = () => {
  const { key, low, high } = formOf("threshold").elements;
  const value = Number(rowAt([key.value])?.text) || 1;
  [low.value, high.value] = [value / 10, value * 4].sort((a, b) => a - b).map((end) => Number(end.toPrecision(2)));
};
byId("keep").onclick = async () => {
  const keys = [...byId("changes").querySelectorAll(":checked")].map((box) => box.key);
  const name = byId("scenario-name");
  if (await act("keep_scenario", { name: name.value || name.placeholder, keys })) name.value = "";
};
byId("rebase").onclick = () => act("rebase");
