// The settings: a field for each value of the case, a slider for each number, and the table of habitats.

const HABITAT_RATES = ["diffusion", "growth", "capacity", "mortality"];
const NAMED = ["habitat", "zone", "barrier", "removal", "scenario"]; // tables whose names can be changed here
const NEEDED = ["mesh", "age", "rates", "parameters", "define"]; // and those that cannot be removed as a whole
const unfolded = new Map(); // by the dotted key of a group, where the user has chosen
const pending = new Map(); // likewise, the rows that were added and have no value yet
let slid = null; // the key of the habitat's rate that the slider beneath the table moves
let revealing = null;

const isWithin = (key, above) => above.every((part, index) => part === key[index]);
const rowAt = (key) => state.case.groups.flatMap((group) => group.rows).find((row) => dotted(row.key) === dotted(key));
const places = () => ["zone", "habitat"].flatMap((table) => Object.keys(valueAt([table]) ?? {}));
const hasHabitatTable = () => state.case.tables.model === "dispersal" && valueAt(["habitat"]) && !valueAt(["species"]);
const isInTable = ({ key }) => hasHabitatTable() && key[0] === "habitat" && HABITAT_RATES.includes(key.at(-1));

/** A text field or a menu for a key. `refresh` shows the case's value, unless the user is typing another. */
function field({ key, choices = [] }, placeholder = "") {
  const options = key.at(-1) === "in" ? places() : choices;
  const input = options.length
    ? make("select", {}, ["", ...options].map((one) => new Option(one)))
    : make("input", { placeholder, spellcheck: false, autocapitalize: "off", oninput: () => (input.isTyping = true) });
  input.onchange = () => {
    input.isTyping = false;
    edit([[key, options.length ? input.value || null : { typed: input.value }]]);
  };
  input.onblur = () => (input.isTyping = false);
  input.refresh = () => input.isTyping || (input.value = rowAt(key)?.text ?? "");
  return Object.assign(input, { key, ariaLabel: dotted(key) });
}

/** It reaches to a round number above twice the value, and further once it is let go at its end. */
function slider(key, input) {
  const range = make("input", { type: "range", label: `Slider of ${dotted(key)}` });
  let gesture = null;
  range.oninput = () => {
    input.value = range.value;
    edit([[key, range.valueAsNumber]], (gesture ??= newGesture()));
  };
  range.onchange = () => (gesture = null);
  range.refresh = () => {
    const value = valueAt(key);
    if (gesture || (range.hidden = typeof value !== "number")) return;
    const [low, high] = [Number(range.min), Number(range.max)];
    if (!range.max || value < low || Math.abs(value) >= high || (value && Math.abs(value) < high / 100)) {
      const power = 10 ** Math.floor(Math.log10(2 * Math.abs(value) || 1));
      const isShare = ["share", "survival"].includes(key.at(-1));
      const end = isShare ? 1 : Number((power * [1, 2, 5, 10].find((one) => one * power >= 2 * Math.abs(value))).toPrecision(1));
      Object.assign(range, { min: value < 0 ? -end : 0, max: end, step: Number((end / 200).toPrecision(2)) });
    }
    range.value = value;
  };
  return range;
}

/** A field for each time of an event: a calendar if the case has a clock. */
function times({ key }) {
  const given = [valueAt(key) ?? []].flat();
  const put = (list) => edit([[key, list.map((one) => ({ typed: String(one) }))]]);
  const fields = given.map((time, index) => {
    const type = /^\d{4}-\d\d-\d\d$/.test(time) ? "date" : "text";
    const input = make("input", { type, label: `${dotted(key)}.${index + 1}`, key });
    const now = () => [valueAt(key)].flat();
    input.onchange = () => put(now().with(index, input.value).filter((one) => one !== ""));
    input.refresh = () => input === document.activeElement || (input.value = now()[index]);
    return input;
  });
  const less = given.length > 1 && button("−", () => put([valueAt(key)].flat().slice(0, -1)), "Remove the last time");
  return [...fields, button("+", () => put([valueAt(key), later([valueAt(key)].flat().at(-1))].flat()), "Add a time"), less];
}

const DAYS = { hour: 1 / 24, day: 1, week: 7, year: 365.25 };
const dateAfter = (date, days) => new Date(Date.parse(String(date).slice(0, 10)) + 864e5 * days).toISOString().slice(0, 10);

/** A tenth of the run after a time or a date; by default, after its start. It is a date if there is a calendar. */
function later(time, { clock, time: run } = state.case.tables) {
  const step = ((run?.end ?? 10) - (run?.start ?? 0)) / 10;
  time ??= clock?.start && clock.unit ? dateAfter(clock.start, (run?.start ?? 0) * DAYS[clock.unit]) : (run?.start ?? 0);
  return typeof time === "number" ? Number((time + step).toPrecision(6)) : dateAfter(time, Math.ceil(step * DAYS[clock?.unit ?? "day"]));
}

const isTimes = (row) => row.key.at(-1) === "times" && row.text && [valueAt(row.key)].flat().length <= 24;

function rowOf(row, isTechnical) {
  const input = field(row);
  const entry = isTimes(row) ? times(row) : [input, row.isNumber && !isTechnical && slider(row.key, input)];
  const name = make("label", { onclick: () => input.focus() }, row.label);
  const about = row.about && make("small", { title: row.about }, row.about.split(/\. (?=[A-Z])/)[0].replace(/\.$/, ""));
  return make("div", { className: "row", key: row.key }, name, make("div", { className: "entry" }, entry), about);
}

function nameField(key) {
  const onchange = ({ target }) => act("rename", { key, name: target.value });
  const input = make("input", { label: `Name of ${dotted(key)}`, onchange, oninput: () => (input.isTyping = true) });
  input.onblur = () => (input.isTyping = false);
  return Object.assign(input, { refresh: () => input.isTyping || (input.value = key.at(-1)) });
}

/** Take the pixels of a raster's habitat out of the domain, as for a lake. */
function leaveOut(key) {
  const tests = [valueAt(["mesh", "where"]), `not (${valueAt([...key, "where"])})`].filter(Boolean);
  if (/\bor\b/.test(tests[0]) && tests[1]) tests[0] = `(${tests[0]})`;
  edit([[key, null], [["mesh", "where"], tests.join(" and ")]]);
}

function groupOf({ key, rows, also, isTechnical }) {
  const name = dotted(key);
  const added = also.filter((row) => pending.get(name)?.includes(row.label));
  const more = make("select", { label: `Add to ${name}` }, new Option("Add a key…"));
  more.append(...also.filter((row) => !added.includes(row)).map((row) => make("option", { title: row.about }, row.label)));
  more.onchange = () => {
    const { label, key: chosen } = also.find((row) => row.label === more.value);
    pending.set(name, [...(pending.get(name) ?? []), label]);
    showForm();
    document.querySelector(`[aria-label="${CSS.escape(dotted(chosen))}"]`).focus();
  };
  const isListed = hasHabitatTable() && key[0] === "habitat";
  const isPixels = isListed && valueAt(["mesh", "raster"]) && valueAt([...key, "where"]);
  return make(
    "details",
    { key, open: unfolded.get(name) ?? !(isTechnical || isListed) },
    make("summary", { onclick: ({ target }) => unfolded.set(name, !target.parentNode.open) }, name.replace(".", " ")),
    [...rows.filter((row) => !isInTable(row)), ...added].map((row) => rowOf(row, isTechnical)),
    make(
      "div",
      { className: "more" },
      more.length > 1 && more,
      NAMED.includes(key[0]) && key.length > 1 && !isListed && make("label", {}, "Name ", nameField(key)),
      !NEEDED.includes(key[0]) && button("Remove all this", () => edit([[key, null]]), `Remove ${name}`),
      isPixels && button("Leave out of the domain", () => leaveOut(key)),
    ),
  );
}

function habitatTable() {
  const beneath = make("div");
  function slide(key, input) {
    slid = key;
    const range = slider(key, input);
    beneath.replaceChildren(make("div", { className: "row" }, make("label", {}, key.slice(1).join(": ")), make("div", { className: "entry" }, range)));
    range.refresh();
  }
  function cell(key) {
    const input = field({ key });
    const own = input.refresh;
    input.refresh = () => own((input.placeholder = rowAt(["rates", key.at(-1)])?.text ?? ""));
    input.onfocus = () => slide(key, input);
    if (slid ? dotted(slid) === dotted(key) : typeof valueAt(key) === "number") slide(key, input);
    return make("td", {}, input);
  }
  function line(name) {
    const [label, share] = [nameField(["habitat", name]), make("td")];
    share.refresh = () => {
      const [part, index] = [state.outline?.shares[name], state.outline?.habitats?.names.indexOf(name)];
      share.textContent = part === undefined ? "" : part < 0.005 ? "<1%" : `${Math.round(100 * part)}%`;
      label.style.borderLeftColor = index > 0 ? `rgb(${habitatColour(index)})` : "";
    };
    return make("tr", {}, make("th", {}, label), HABITAT_RATES.map((rate) => cell(["habitat", name, rate])), share);
  }
  const head = make("tr", {}, ["", ...HABITAT_RATES, "area"].map((name) => make("th", {}, name)));
  const table = make("table", { id: "habitats" }, head, Object.keys(valueAt(["habitat"])).map(line));
  const about = make("small", {}, "A grey value comes from the rates above. Choose a cell to move it with the slider.");
  return make("details", { open: true }, make("summary", {}, "habitats"), table, beneath, about);
}

/** What an event needs besides itself: a run through time. */
function inTime() {
  if (valueAt(["time"]) || valueAt(["seasons"])) return [];
  return [[["time", "end"], 10], ...(valueAt(["initial"]) ? [] : [[["initial", "u"], 1]])];
}

/** A clock by which the run starts this year. A run from t = 2025 years needs none, as its times are dates already. */
function calendar() {
  const [label, first] = [String(valueAt(["labels", "time"])).replace(/s$/, ""), valueAt(["time", "start"]) ?? 0];
  const unit = valueAt(["clock", "unit"]) ?? (label in DAYS ? label : "year");
  const start = dateAfter(`${new Date().getFullYear()}-01-01`, -first * DAYS[unit]);
  return { ...(unit === "year" && first > 1000 ? {} : { start, unit }), ...valueAt(["clock"]) };
}

const clockChanges = () => Object.entries(calendar()).map(([key, value]) => [["clock", key], { typed: value }]);
const nextOf = (table) => [table, valueAt([table])?.length ?? 0];
const ADDITIONS = {
  "an event on a date": () => {
    const time = later(undefined, { ...state.case.tables, clock: calendar() });
    const event = { times: [{ typed: String(time) }], multiply: 0.5 };
    return [...inTime(), ...clockChanges(), [nextOf("event"), { ...event, in: Object.keys(valueAt(["zone"]) ?? {}).at(-1) }]];
  },
  "a run through time": inTime,
  "a calendar": clockChanges,
  "a catch or a cull": () => [[["removal", freeName(["removal"], "cull")], { rate: 0.1 }]],
  "a parameter": () => [[["parameters", prompt("The name of the parameter, for formulas")?.trim() || freeName(["parameters"], "p")], 1]],
  "a density that counts as present": () => [[["output", "threshold"], 0.1]],
};

/** Put a mistake beside the field, the row or the group that is nearest to its key. */
function showMistake() {
  const { mistake } = state.case;
  const holds = ({ key }) => key && mistake && isWithin(mistake.key, key);
  const all = [...byId("groups").querySelectorAll("*")];
  for (const input of all.filter((one) => one.refresh && one.key)) input.ariaInvalid = Boolean(holds(input));
  const holder = all.filter(holds).sort((a, b) => b.key.length - a.key.length)[0];
  const place = holder?.closest(".row, details");
  const note = byId("groups").querySelector(".mistake");
  if (note?.parentNode === place && note?.textContent === mistake?.message) return;
  note?.remove();
  place?.append(make("p", { className: "mistake" }, mistake.message));
  if (place) place.closest("details").open = true;
}

/** Bring the group of a key into view beside the map, now or once the case has it. */
function reveal(key) {
  const group = [...byId("groups").children].find((one) => one.key && isWithin(key, one.key));
  revealing = group || !isAhead() ? null : key;
  if (!group) return;
  unfolded.set(dotted(group.key), (group.open = true));
  byId("editing").scrollTop = Math.min(byId("editing").scrollTop, group.offsetTop);
  byId("editing").scrollTop = Math.max(byId("editing").scrollTop, group.offsetTop + group.offsetHeight - byId("editing").clientHeight);
}

function showForm() {
  const { groups, text } = state.case;
  byId("preface").textContent = text.match(/^(#.*\n)*/)[0].replace(/^#+|`/gm, "");
  const shape = (row) => [row.label, row.isNumber, isTimes(row) && [valueAt(row.key)].flat().map((one) => typeof one)];
  const model = groups.map(({ key, rows }) => [key, rows.filter((row) => !isInTable(row)).map(shape)]);
  rebuild(byId("groups"), [state.case.name, model, [...pending]], () => {
    const first = groups.find(({ key }) => key[0] === "habitat");
    return groups.flatMap((group) => [group === first && hasHabitatTable() && habitatTable(), groupOf(group)]);
  });
  for (const element of byId("groups").querySelectorAll("*")) element.refresh?.();
  showMistake();
  if (revealing) reveal(revealing);
}

offer(byId("adding"), ["Add to the case…", ...Object.keys(ADDITIONS)]);
byId("adding").onchange = ({ target }) => {
  const changes = ADDITIONS[target.value]();
  edit(changes);
  reveal(changes.at(-1)?.[0] ?? ["time"]);
  target.selectedIndex = 0;
};
