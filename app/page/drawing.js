// Drawing, moving and deleting places on the explorer's map. Events that it takes never reach the explorer.

const plot = explorer();
const REACH = 10; // pixels within which a point is hit
const MOVING = "Drag a place to move it. Choose it to drag its corners, or to delete it.";

/** Each tool: how many points it needs on a map and on a line, and the changes that it makes of them. */
const TOOLS = {
  zone: {
    points: [3, 2],
    hint: "Click each corner of the zone, then Finish. It starts with a higher mortality.",
    changes(points) {
      const [low, high] = points.map(([x]) => toStep(x, pixelSize())).sort((a, b) => a - b);
      const place = plot.dimension() === 1 ? { where: `${low} <= x <= ${high}` } : { polygon: planar(points) };
      return [[["zone", freeName(["zone"], "zone")], { ...place, add: { mortality: 1 } }]];
    },
  },
  barrier: {
    points: [2, 1],
    hint: "Click along the barrier, then Finish. At first nobody crosses it.",
    changes(points) {
      const place = plot.dimension() === 1 ? { at: planar(points[0]) } : { line: planar(points) };
      return [[["barrier", freeName(["barrier"], "barrier")], { ...place, permeability: 0 }]];
    },
  },
  release: {
    points: [1, 1],
    hint: "Click where individuals are set free: once in a run through time, and otherwise all the time.",
    changes([point]) {
      if (!valueAt(["time"])) return [[nextOf("point_source"), { at: planar(point), rate: 1 }]];
      return [[nextOf("event"), { times: [{ typed: String(later()) }], release: { at: planar(point), count: 10 } }]];
    },
  },
  probe: {
    points: [1, 1],
    hint: "Click where the density is to be reported.",
    changes([point]) {
      const key = ["output", "probes"];
      return [[[...key, Array.isArray(valueAt(key)) ? valueAt(key).length : freeName(key, "probe")], planar(point)]];
    },
  },
};
let tool = null;
let sketch = []; // the points so far
let chosen = null; // the dotted key of a mark
let drag = null;

const pixelSize = () => plot.placeAt([1, 0])[0] - plot.placeAt([0, 0])[0];
const planar = (points) => ({ plane: points, step: pixelSize() });
const chosenMark = () => state.case.marks.find((mark) => dotted(mark.key) === chosen);
const needed = () => TOOLS[tool].points[2 - plot.dimension()];

function showDrawing() {
  const marks = state.case.marks.map((mark) => ({ ...mark, chosen: mark === chosenMark() }));
  const drawn = sketch.length ? [{ kind: tool, name: "", points: sketch, closed: tool === "zone", chosen: true }] : [];
  plot.showMarks([...drawn, ...marks, ...(state.outline?.marks ?? [])]);
  byId("tools").hidden = !state.outline?.dimension;
  for (const one of byId("pens").children) one.ariaPressed = one.tool === tool;
  byId("hint").textContent = tool ? TOOLS[tool].hint : marks.length ? MOVING : "";
  byId("finish").hidden = !(tool && sketch.length >= needed());
  byId("erase").hidden = !chosenMark();
  byId("erase").textContent = `Delete ${chosenMark()?.name}`;
  byId("plot").classList.toggle("drawing", Boolean(tool || chosenMark()));
}

function take(name) {
  [tool, sketch, chosen] = [name, [], null];
  byId("named").checked = true;
  showDrawing();
}

function finish() {
  if (!tool || sketch.length < needed()) return;
  const changes = TOOLS[tool].changes(sketch);
  edit(changes);
  reveal(changes[0][0]);
  take(null);
}

function addPoint(at) {
  const isAt = (point) => Math.hypot(...plot.toCanvas(point).map((own, axis) => own - at[axis])) < REACH;
  if (sketch.length && (isAt(sketch[0]) || isAt(sketch.at(-1)))) return finish(); // so a double click ends it too
  sketch.push(plot.placeAt(at));
  if (needed() === 1 || plot.dimension() === 1) finish();
  showDrawing();
}

/** The mark at a place on the canvas, and the index of its corner if the place is on one. */
function hit([x, y]) {
  const pen = document.createElement("canvas").getContext("2d");
  const marks = state.case.marks.toSorted((a, b) => (b === chosenMark()) - (a === chosenMark()));
  const isNear = ([u, v]) => Math.hypot(u - x, plot.dimension() === 1 ? 0 : v - y) < REACH;
  for (const mark of marks) {
    const corner = mark.points.map(plot.toCanvas).findIndex(isNear);
    if (corner >= 0 && (mark.points.length === 1 || mark === chosenMark())) return { mark, corner };
  }
  for (const mark of marks) {
    const path = new Path2D(`M${mark.points.map(plot.toCanvas).join("L")}${mark.closed ? "Z" : ""}`);
    pen.lineWidth = 2 * REACH;
    if (pen.isPointInStroke(path, x, y) || (mark.kind === "zone" && pen.isPointInPath(path, x, y))) return { mark };
  }
}

/** Move a mark, or one of its corners, from where its points `were`. */
function shift({ mark, corner, were }, by) {
  const moved = (point, index) => (corner === undefined || index === corner ? point.map((at, axis) => at + by[axis]) : point);
  mark.points = were.map(moved);
  showDrawing();
}

function settle({ mark: { key, points }, corner }, gesture) {
  if (points.length === 1) edit([[key, planar(points[0])]], gesture);
  else edit([corner === undefined ? [key, planar(points)] : [[...key, corner], planar(points[corner])]], gesture);
}

function erase() {
  const { table } = chosenMark();
  const inEvent = table.indexOf("release");
  const isAllOfEvent = table[0] === "event" && [valueAt(table.slice(0, inEvent + 1))].flat().length === 1 &&
    Object.keys(valueAt(table.slice(0, 2))).every((key) => ["times", "every", "first", "last", "species", "release"].includes(key));
  edit([[isAllOfEvent ? table.slice(0, 2) : table, null]]);
  take(null);
}

/** Listen before the explorer does. A handler that returns true keeps the event from it. */
function intercept(type, handler) {
  const listen = (event) => {
    if (event.target !== byId("plot") || !plot.dimension() || !handler(event)) return;
    event.stopPropagation();
    if (type === "keydown") event.preventDefault();
  };
  byId("map").addEventListener(type, listen, true);
}

let lastDrawn = -Infinity; // when a tool last had a click, whose double must not zoom
intercept("pointerdown", (event) => {
  const at = plot.pointed(event);
  if (!event.isPrimary || event.button || !plot.isOnPlot(at)) return false;
  if (tool) {
    lastDrawn = event.timeStamp;
    addPoint(at);
    return true;
  }
  const found = !isAhead() && byId("named").checked && hit(at);
  drag = found && { ...found, were: found.mark.points, from: at };
  chosen = found ? dotted(found.mark.key) : null;
  showDrawing();
  if (drag) byId("plot").setPointerCapture(event.pointerId);
  return drag;
});
intercept("pointermove", (event) => {
  if (!drag) return false;
  const at = plot.pointed(event);
  drag.hasMoved ||= Math.hypot(at[0] - drag.from[0], at[1] - drag.from[1]) > 3;
  if (drag.hasMoved) shift(drag, plot.placeAt(at).map((to, axis) => to - plot.placeAt(drag.from)[axis]));
  return true;
});
intercept("pointerup", () => {
  if (drag?.hasMoved) settle(drag);
  if (drag) reveal(drag.mark.key);
  drag = null;
});
intercept("pointercancel", () => {
  if (drag) shift(drag, [0, 0]);
  drag = null;
});
intercept("dblclick", (event) => event.timeStamp - lastDrawn < 600);
intercept("keydown", ({ key }) => {
  const [at, mark] = [plot.pointed(), chosenMark()];
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[key];
  if (key === "Escape") take(null);
  else if (mark && ["Delete", "Backspace"].includes(key)) erase();
  else if (mark && step) {
    shift({ mark, were: mark.points }, step.map((along) => along * REACH * pixelSize()));
    settle({ mark }, `keys ${chosen}`);
  } else if (key === "Enter" && at && plot.isOnPlot(at)) {
    if (tool) addPoint(at);
    else chosen = dotted(hit(at)?.mark.key ?? []);
    showDrawing();
  } else return false;
  return true;
});

byId("pens").append(
  ...Object.keys(TOOLS).map((name) => Object.assign(button(`Add a ${name}`, () => take(tool === name ? null : name)), { tool: name })),
);
byId("finish").onclick = finish;
byId("erase").onclick = erase;
