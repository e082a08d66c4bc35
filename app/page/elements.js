// The page's elements, and its line to the server. Users' words become text nodes, and never markup.

const byId = (id) => document.getElementById(id);

/** A new element with these properties, and these children or texts. Those that are false are left out. */
function make(tag, { label, ...properties } = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  if (label) element.setAttribute("aria-label", label);
  element.append(...children.flat().filter(Boolean));
  return element;
}

const button = (words, onclick, label) => make("button", { type: "button", onclick, label }, words);
const dotted = (key) => key.map((part) => (typeof part === "number" ? part + 1 : part)).join(".");
const valueAt = (key) => key.reduce((table, part) => table?.[part], state.case.tables);
const newGesture = () => String(Math.random());

/** A name such as "zone2" that a table of the case does not have yet. */
function freeName(key, stem) {
  let number = 1;
  while (valueAt([...key, stem + number]) !== undefined) number++;
  return stem + number;
}

/** Give an element new children only if `model` has changed, so that the focus and any drag stay. */
function rebuild(element, model, children) {
  if (element.builtFrom === (element.builtFrom = JSON.stringify(model))) return;
  const focus = element.contains(document.activeElement) && document.activeElement.getAttribute("aria-label");
  element.replaceChildren(...children().flat().filter(Boolean));
  if (focus) element.querySelector(`[aria-label="${CSS.escape(focus)}"]`)?.focus();
}

function offer(select, names) {
  const chosen = select.value;
  rebuild(select, names, () => names.map((name) => new Option(name, name, false, name === chosen)));
}

/** A bar, what is being done, and a button to cancel it. */
function showProgress(element, name) {
  const { status, activity, fraction } = state[name] ?? {};
  const cancel = () => act("cancel", { name });
  rebuild(element, status === "working", () =>
    status === "working" ? [make("div", { className: "progress" }, button("Cancel", cancel), make("progress"), make("span"))] : [],
  );
  if (status !== "working") return;
  element.querySelector("span").textContent = activity;
  if (fraction === null) element.querySelector("progress").removeAttribute("value");
  else element.querySelector("progress").value = fraction;
}

function complain(message) {
  byId("trouble").hidden = !message;
  byId("trouble").firstChild.textContent = message;
}

// ---- The server

const state = { version: 0 }; // the parts that study.py publishes
const GONE = "The app's server does not answer. Start `popfem app` again and open its address: your work is kept.";
const queue = []; // the actions that are not answered yet. They go one at a time, in order
let awaited = 0; // the version that shows the last of them

/** Whether the page has a change that `state` does not show yet. */
const isAhead = () => queue.some((one) => one.changesCase) || state.version < awaited;

async function request(address, options) {
  const reply = await fetch(address, options).catch(() => null);
  const content = await reply?.json().catch(() => null);
  if (!content || content.error) throw new Error(content?.error ?? GONE);
  return content;
}

/** Ask for one of actions.py. It gives the answer, or nothing after a complaint. `values` may be a function, which is
 *  called when its turn has come. A waiting action gives way to a later one of the same gesture. */
function act(name, values = {}, gesture = undefined) {
  return new Promise((done) => {
    if (gesture && queue.length > 1 && queue.at(-1).gesture === gesture) queue.pop().done();
    const changesCase = !["ask", "cancel", "choices", "save", "rebase"].includes(name);
    if (queue.push({ name, values, gesture, done, changesCase }) === 1) sendAll();
    showStatus();
  });
}

async function sendAll() {
  while (queue.length) {
    const [{ name, values, gesture, done, changesCase }] = queue;
    const body = JSON.stringify({ ...(typeof values === "function" ? values() : values), gesture });
    const answer = await request(`do/${name}`, { method: "POST", body, keepalive: body.length < 2e4 }).catch((error) => complain(error.message));
    if (answer) complain("");
    if (answer && changesCase) awaited = answer.version;
    queue.shift();
    done(answer);
  }
  showAll();
}

const edit = (changes, gesture) => act("edit", { changes }, gesture);
