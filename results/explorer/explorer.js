// Brings the controls of section.py to life, in the report and in the app.

/** Returns what is needed to give it frames and places, and to draw on it. */
function explorer() {
  const element = (id) => document.getElementById(id);
  const [canvas, slider, log, decades, shared] = ["plot", "slider", "log", "decades", "shared"].map(element);
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  const CLOSEST = { map: 1e-3, graph: 1e-7 }; // of the whole, as far as the stored coordinates allow

  // ---- What is shown

  let [solved, degrees, habitats, marks] = [[], null, null, []];
  let subjects = []; // those that are solved, and the map of the habitats
  let subject; // the entry of the menu
  let whole; // [low, high] along each axis, over all its frames
  let view; // the same, of the part that is shown
  let opening; // the view before the reader had chosen one
  let box; // the plot's place on the canvas, in CSS pixels
  let pointer = null; // the last place pointed at, likewise
  let isKeyed = false; // whether the keyboard put it there
  let cover = null; // the triangle under each pixel of a map, kept while only the values change
  let shades; // the value at each of those pixels
  let scale; // of the values
  let picture; // the canvas without the marks
  const frame = () => subject.frames[slider.valueAsNumber];
  const isMap = () => whole.length === 2;
  const isSpace = () => /^x\b/.test(subject?.axes[0]);
  const isNarrow = () => canvas.clientWidth < 560;
  const toX = (x) => box.left + ((x - view[0][0]) / (view[0][1] - view[0][0])) * box.width;
  const toY = (y) => box.top + ((view[1][1] - y) / (view[1][1] - view[1][0])) * box.height;
  const heightOf = (share) => box.top + (1 - share) * box.height;
  const toCanvas = ([x, y]) => [toX(x), isMap() ? toY(y) : heightOf(0.5)];
  const sharesAt = ([x, y]) => [(x - box.left) / box.width, 1 - (y - box.top) / box.height];
  const placeAt = (at) => view.map(([low, high], axis) => low + sharesAt(at)[axis] * (high - low));
  const isOnPlot = (at) => sharesAt(at).every((share) => share >= 0 && share <= 1);
  const comparedFrames = () => (shared.checked ? subject.frames : [frame()]);
  const scaleFor = (ranges) =>
    scaleOf(ranges, {
      decades: log.checked && Number(decades.value),
      isMap: isMap(),
      fromZero: !isMap() && (view === opening || !isZoomed()),
      count: isMap() && isNarrow() ? 4 : clamp(Math.floor(box.height / 28), 3, 8),
    });

  // ---- Maps

  /** The current frame's value at each pixel of the plot; NaN outside the domain. */
  function shaded() {
    const [width, height] = [box.width, box.height].map((side) => Math.round((side * canvas.width) / canvas.clientWidth));
    const { mesh } = frame();
    if (cover?.mesh !== mesh) cover = { mesh, width, height };
    if (subject.isHabitats) {
      const [[left, right], [bottom, top]] = view;
      const [dx, dy] = [(right - left) / width, (top - bottom) / height];
      const at = (_, pixel) => mesh.at([left + dx * ((pixel % width) + 0.5), top - dy * (Math.floor(pixel / width) + 0.5)]);
      return new Float64Array(width * height).map(at);
    }
    cover.weights ??= covered(
      mesh.triangles,
      mesh.points[0].map((x) => ((toX(x) - box.left) / box.width) * width - 0.5),
      mesh.points[1].map((y) => ((toY(y) - box.top) / box.height) * height - 0.5),
      width,
      height,
    );
    return interpolated(cover.weights, mesh.triangles, frame().values());
  }

  function drawMap() {
    scale = subject.isHabitats ? null : scaleFor(comparedFrames().map(({ low, high }) => [low, high]));
    shades = shaded();
    const palette = scale?.isSigned ? SIGNED : RISING;
    const colours = scale ? palette.pixels : asPixels(habitats.names.map((_, index) => habitatColour(index)));
    const image = new ImageData(cover.width, cover.height);
    const pixels = new Uint32Array(image.data.buffer);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      if (Number.isNaN(shades[pixel])) continue;
      pixels[pixel] = colours[scale ? Math.round(255 * clamp(scale.share(shades[pixel]), 0, 1)) : shades[pixel]];
    }
    const corner = pen.getTransform().transformPoint({ x: box.left, y: box.top });
    pen.putImageData(image, Math.round(corner.x), Math.round(corner.y));
    const { borders, borderPoints } = frame().mesh;
    stroke(scale?.isSigned ? "#555" : "#fff", 1, () =>
      borders?.[0].forEach((x, i) => pen[i % borderPoints ? "lineTo" : "moveTo"](toX(x), toY(borders[1][i]))),
    );
    drawSide(evenTicks(...view[1], Math.max(box.height / 70, 2)).map(([y, words]) => [toY(y), words]), subject.axes[1]);
    if (scale) drawColourBar(palette.colours);
  }

  /** Beside the map; or beneath it, on a narrow screen. */
  function drawColourBar(colours) {
    const [left, top, length] = isNarrow() ? [24, heightOf(0) + 52, canvas.clientWidth - 48] : [box.left + box.width + 12];
    colours.forEach((colour, shade) => {
      pen.fillStyle = `rgb(${colour})`;
      if (isNarrow()) pen.fillRect(left + (shade / 256) * length, top, length / 256 + 1, 12);
      else pen.fillRect(left, heightOf((shade + 1) / 256), 14, box.height / 256 + 1);
    });
    for (const [value, words] of scale.ticks) {
      if (isNarrow()) label(pen, words, left + scale.share(value) * length, top + 23, "center");
      else label(pen, words, left + 19, heightOf(scale.share(value)), "left");
    }
    if (isNarrow()) label(pen, subject.quantity, left + length / 2, top + 41, "center");
    else label(pen, subject.quantity, left + 84, heightOf(0.5), "center", { upright: true });
  }

  function readMap() {
    const [across, up] = sharesAt(pointer);
    const column = Math.min(Math.floor(across * cover.width), cover.width - 1);
    return shades[Math.min(Math.floor((1 - up) * cover.height), cover.height - 1) * cover.width + column];
  }

  // ---- Graphs

  /** A graph's value at x; NaN beyond its ends. */
  function graphAt(one, x) {
    const [[xs], values] = [one.mesh.points, one.values()];
    if (x < xs[0] || x > xs.at(-1)) return NaN;
    const next = Math.max(xs.findIndex((place) => place >= x), 1);
    return values[next - 1] + ((values[next] - values[next - 1]) * (x - xs[next - 1])) / (xs[next] - xs[next - 1] || 1);
  }

  function visibleRange(one) {
    if (!isZoomed()) return [one.low, one.high];
    const [xs] = one.mesh.points;
    const inside = one.values().filter((_, i) => xs[i] >= view[0][0] && xs[i] <= view[0][1]);
    const seen = [...inside, ...view[0].map((x) => graphAt(one, x))].filter(Number.isFinite);
    return seen.length ? [Math.min, Math.max].map((pick) => seen.reduce((a, b) => pick(a, b))) : [one.low, one.high];
  }

  /** The part of the axis where the graphs have anything to see, if that is under half of it. */
  function occupied() {
    const ends = subject.frames.flatMap((one) => {
      const seen = one.mesh.points[0].filter((_, i) => Math.abs(one.values()[i]) > 1e-6 * Math.max(one.high, -one.low));
      return seen.length ? [seen[0], seen.at(-1)] : [];
    });
    const [low, high, [[first, last]]] = [Math.min(...ends), Math.max(...ends), whole];
    const margin = (high - low) / 10;
    return high > low && high - low < (last - first) / 2 && [[Math.max(low - margin, first), Math.min(high + margin, last)]];
  }

  function drawGraph() {
    scale = scaleFor(comparedFrames().map(visibleRange));
    const curve = (one) => () => {
      const [xs] = one.mesh.points;
      one.values().forEach((value, i) => pen.lineTo(toX(xs[i]), heightOf(clamp(scale.share(value), -50, 50))));
    };
    const stride = Math.ceil(subject.frames.length / 12);
    for (const other of comparedFrames().filter((_, i) => i % stride === 0)) stroke("#d5d9dc", 1, curve(other));
    pen.setLineDash([4, 4]);
    for (const x of frame().mesh.marks) stroke("#8c959b", 1, () => [0, 1].map((end) => pen.lineTo(toX(x), heightOf(end))));
    pen.setLineDash([]);
    stroke("#1f77b4", 2, curve(frame()));
    drawSide(scale.ticks.map(([value, words]) => [heightOf(scale.share(value)), words]), subject.quantity);
  }

  // ---- The canvas

  function inPlot(paint) {
    pen.save();
    pen.beginPath();
    pen.rect(box.left, box.top, box.width, box.height);
    pen.clip();
    pen.beginPath();
    paint();
    pen.restore();
  }

  /** Draw the path that `trace` makes, inside the plot. */
  const stroke = (strokeStyle, lineWidth, trace) =>
    inPlot(() => {
      trace();
      Object.assign(pen, { strokeStyle, lineWidth, lineJoin: "round" }).stroke();
    });

  function drawSide(ticks, name) {
    pen.fillStyle = INK;
    for (const [y, words] of ticks) {
      pen.fillRect(box.left - 4, y - 0.5, 4, 1);
      label(pen, words, box.left - 7, y, "right");
    }
    if (isNarrow()) label(pen, name, 0, 9, "left");
    else label(pen, name, box.left - 74, heightOf(0.5), "center", { upright: true });
  }

  /** Size the canvas. A map is true to scale, unless it is too slender to see. */
  function layOut() {
    const margin = isNarrow()
      ? { left: isMap() ? 46 : 62, right: 8, top: 26, bottom: isMap() ? 104 : 46 }
      : { left: 84, right: isMap() ? 106 : 24, top: 10, bottom: 46 };
    const room = Math.max(canvas.clientWidth - margin.left - margin.right, 60);
    const shape = isMap() && subject.toScale ? (whole[1][1] - whole[1][0]) / (whole[0][1] - whole[0][0]) : 0;
    const isTrue = shape > 1 / 12 && shape < 12;
    const height = Math.round(isTrue ? Math.min(room * shape, canvas.dataset.height ?? 560) : clamp(0.55 * room, 220, 440));
    const width = Math.round(isTrue ? height / shape : room);
    box = { left: margin.left + Math.round((room - width) / 2), top: margin.top, width, height };
    const outer = height + margin.top + margin.bottom;
    const density = Math.min(devicePixelRatio, 2);
    canvas.style.height = `${outer}px`;
    [canvas.width, canvas.height] = [canvas.clientWidth, outer].map((length) => Math.round(length * density));
    pen.scale(density, density);
    cover = null;
  }

  function draw() {
    if (!subject || !box || !canvas.clientWidth) return;
    pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    (isMap() ? drawMap : drawGraph)();
    pen.fillStyle = pen.strokeStyle = INK;
    for (const [x, words] of evenTicks(...view[0], Math.max(box.width / 90, 2))) {
      pen.fillRect(toX(x) - 0.5, heightOf(0), 1, 4);
      label(pen, words, toX(x), heightOf(0) + 15, "center");
    }
    label(pen, subject.axes[0], box.left + box.width / 2, heightOf(0) + 35, "center");
    pen.strokeRect(box.left - 0.5, box.top - 0.5, box.width + 1, box.height + 1);
    picture = pen.getImageData(0, 0, canvas.width, canvas.height);
    element("moment").textContent = frame().name;
    decades.hidden = !log.checked || !scale;
    element("thinned").hidden = !frame().mesh.thinned;
    slider.setAttribute("aria-valuetext", frame().name);
    canvas.setAttribute("aria-label", `${subject.name} ${frame().name}. The arrow keys read its values.`);
    canvas.classList.toggle("zoomed", isZoomed());
    read();
  }

  /** Draw the marks, and say what lies under the pointer. */
  function read() {
    if (!subject || !box) return;
    pen.putImageData(picture, 0, 0);
    element("naming").hidden = !isSpace() || !marks.length;
    if (isSpace() && element("named").checked) inPlot(() => drawMarks(pen, marks, toCanvas, box, isMap()));
    element("reading").textContent = "";
    if (!pointer || !isOnPlot(pointer)) return;
    const place = placeAt(pointer);
    const value = isMap() ? readMap() : graphAt(frame(), place[0]);
    const pixel = view.map(([low, high], axis) => (high - low) / (axis ? box.height : box.width));
    const where = place.map((coordinate, axis) => `${subject.axes[axis]} = ${typeset(toStep(coordinate, pixel[axis]))}`);
    if (isMap() && isSpace() && degrees) where.push(inDegrees(degrees, place, degrees.span[1] / pixel[1]));
    const habitat = isSpace() && !Number.isNaN(value) && habitats?.names[habitats.at(place)];
    // A density that hardly varies needs more digits to show that it does.
    const digits = 3 + clamp(Math.floor(Math.log10(Math.abs(value) / (frame().high - frame().low))) || 0, 0, 3);
    const what = scale ? `${subject.quantity} ≈ ${typeset(written(value, digits))}` : "The domain";
    element("reading").textContent =
      `${Number.isNaN(value) ? "Outside the domain" : what} at ${where.join(", ")}${habitat ? `, in ${habitat}` : ""}`;
    const ring = () => pen.arc(pointer[0], isMap() ? pointer[1] : heightOf(scale.share(value)), 5, 0, 2 * Math.PI);
    if (isKeyed || !isMap()) [stroke("#fff", 4, ring), stroke(INK, 2, ring)];
  }

  // ---- The controls

  const shownShare = () => (view[0][1] - view[0][0]) / (whole[0][1] - whole[0][0]);
  const isZoomed = () => shownShare() < 1 - 1e-9;

  /** Show this share of the whole, with `place` at these shares of the plot, as far as the whole reaches. */
  function look(share, place, shares) {
    view = whole.map(([low, high], axis) => {
      const span = (high - low) * clamp(share, isMap() ? CLOSEST.map : CLOSEST.graph, 1);
      const start = clamp(place[axis] - shares[axis] * span, low, high - span);
      return [start, start + span];
    });
    cover = null;
    draw();
  }

  const middle = () => [box.left + box.width / 2, box.top + box.height / 2];
  const zoom = (factor, at = middle()) => look(shownShare() * factor, placeAt(at), sharesAt(at));

  /** Show the chosen subject; at the same time and place as before, if it has them. */
  function choose() {
    const [earlier, wasZoomed] = [whole, view !== opening && whole && isZoomed()];
    const name = subject && slider.value !== slider.max && frame().name;
    subject = subjects[element("subject").selectedIndex];
    const meshes = subject.frames.map((one) => one.mesh);
    whole = meshes[0].low.map((_, axis) => [
      Math.min(...meshes.map(({ low }) => low[axis])),
      Math.max(...meshes.map(({ low, span }) => low[axis] + span[axis])),
    ]);
    const isNear = (ends, axis) => ends.every((end, i) => Math.abs(end - earlier[axis][i]) < (ends[1] - ends[0]) / 20);
    if (!(wasZoomed && earlier.length === whole.length && whole.every(isNear))) {
      view = opening = (!isMap() && occupied()) || whole;
    }
    const same = subject.frames.findIndex((one) => one.name === name);
    slider.max = subject.frames.length - 1;
    slider.value = same < 0 ? slider.max : same;
    element("sliding").hidden = element("sharing").hidden = subject.frames.length === 1;
    element("logging").hidden = !(element("legend").hidden = !subject.isHabitats);
    box = null;
    if (!canvas.clientWidth) return; // it is hidden, and is chosen again once it is shown
    layOut();
    if (!isScaleChosen && !subject.isHabitats) {
      const peaks = subject.frames.map((one) => one.high).filter((peak) => peak > 0);
      shared.checked = Math.min(...peaks) >= Math.max(...peaks) / 10;
      const along = (_, i) => graphAt(frame(), view[0][0] + ((i + 0.5) / 200) * (view[0][1] - view[0][0]));
      const needed = decadesFor(isMap() ? shaded() : Array.from({ length: 200 }, along), frame(), isMap());
      [log.checked, decades.value] = [needed > 0, needed || 6];
    }
    draw();
  }

  /** Fill the menu and the legend anew. */
  function renew() {
    const map = habitats?.low.length === 2 && (habitats.names.length > 1 || !solved.length);
    const axes = solved.find((one) => one.toScale && one.axes.length === 2)?.axes ?? ["x", "y"];
    const frames = [{ name: "", mesh: habitats }];
    subjects = [...solved, ...(map ? [{ name: "habitats", isHabitats: true, axes, toScale: true, frames }] : [])];
    element("subject").replaceChildren(...subjects.map(({ name }) => new Option(name)));
    element("subject").selectedIndex = Math.max(subjects.findIndex(({ name }) => name === wanted), 0);
    element("choosing").hidden = subjects.length === 1;
    element("legend").replaceChildren(
      ...(habitats?.names ?? []).slice(0, 60).map((name, index) => {
        const key = Object.assign(document.createElement("span"), { textContent: name, hidden: !name });
        key.style.borderColor = `rgb(${habitatColour(index)})`;
        return key;
      }),
    );
    element("explorer").hidden = !subjects.length;
    if (subjects.length) choose();
    else subject = whole = undefined;
  }

  let isScaleChosen = false; // by the reader, whose choice then stays
  let wanted; // likewise, the name of the subject
  let playing = null;
  const fingers = new Map(); // where each pointer is that is down

  function play() {
    const step = () => {
      slider.value = (slider.valueAsNumber + 1) % subject.frames.length;
      draw();
      if (slider.value === slider.max) play();
    };
    playing = playing ? clearInterval(playing) : setInterval(step, clamp(6000 / subject.frames.length, 60, 500));
    element("play").textContent = playing ? "Pause" : "Play";
  }

  function point(event) {
    const { left, top } = canvas.getBoundingClientRect();
    isKeyed = false;
    return (pointer = [event.clientX - left, event.clientY - top]);
  }

  /** The middle of the fingers, and how far apart they are. */
  function grip() {
    const [a, b = a] = fingers.values();
    return { at: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], spread: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
  }

  canvas.onpointerdown = (event) => {
    fingers.set(event.pointerId, point(event));
    canvas.setPointerCapture(event.pointerId);
    read();
  };
  canvas.onpointermove = (event) => {
    point(event);
    if (!fingers.has(event.pointerId)) return read();
    const before = grip();
    fingers.set(event.pointerId, pointer);
    const after = grip();
    if (fingers.size === 1 && !isZoomed()) read();
    else look((shownShare() * before.spread) / after.spread, placeAt(before.at), sharesAt(after.at));
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
  // One finger scrolls the page, and two must not.
  canvas.addEventListener("touchmove", (event) => event.touches.length > 1 && event.preventDefault(), { passive: false });
  canvas.ondblclick = (event) => zoom(0.5, point(event));
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // the page scrolls on. A pinch on a touchpad comes with Ctrl
    event.preventDefault();
    zoom(Math.exp(clamp(event.deltaY * (event.deltaMode ? 0.1 : 0.005), -0.7, 0.7)), point(event));
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 0.5, "=": 0.5, "-": 2, "−": 2, 0: Infinity }[event.key];
    if (!(step || factor) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    const from = pointer && isOnPlot(pointer) ? pointer : middle();
    const to = from.map((at, axis) => at + (step?.[axis] ?? 0) * (event.shiftKey ? 1 : box.width / 40));
    pointer = [clamp(to[0], box.left, box.left + box.width), clamp(to[1], box.top, box.top + box.height)];
    isKeyed = true;
    look(shownShare() * (factor ?? 1), placeAt(to), sharesAt(pointer)); // at an edge, the map moves instead
  };
  element("closer").onclick = () => zoom(0.5);
  element("farther").onclick = () => zoom(2);
  element("whole").onclick = () => zoom(Infinity);
  element("play").onclick = play;
  element("named").onchange = read;
  element("subject").onchange = () => {
    wanted = element("subject").value;
    choose();
  };
  slider.oninput = draw;
  log.onchange = decades.onchange = shared.onchange = () => {
    isScaleChosen = true;
    draw();
  };
  new ResizeObserver(() => {
    if (!subject || !canvas.clientWidth) return; // it is hidden in print
    if (!box) return choose();
    if (Math.round(canvas.clientWidth * Math.min(devicePixelRatio, 2)) === canvas.width) return;
    layOut();
    draw();
  }).observe(canvas);

  let showing = Promise.resolve(); // so that what is given last is shown last
  const inTurn = (work) => (data) => (showing = showing.then(() => work(data)).then(renew));
  return {
    showFrames: inTurn(async (data) => ([solved, degrees] = [data ? await unpackedSubjects(data) : [], data?.degrees])),
    showHabitats: inTurn(async (data) => (habitats = data && (await unpackedHabitats(data)))),
    showMarks: (some) => read((marks = some)),
    /** The number of axes of space that are shown. */
    dimension: () => (isSpace() ? whole.length : 0),
    /** Where on the canvas an event points, or else where the keyboard does. */
    pointed: (event) => (event ? point(event) : pointer),
    isOnPlot,
    toCanvas,
    placeAt,
  };
}
