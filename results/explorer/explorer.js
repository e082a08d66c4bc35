// Draws the frames that packing.py describes. Users' words reach the page only as textContent or as canvas text.
"use strict";
(async () => {
  const element = (id) => document.getElementById(id);
  const data = JSON.parse(element("frames").textContent);
  const [canvas, slider, log, decades, shared] = ["plot", "slider", "log", "decades", "shared"].map(element);
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  const MISSING = 65535;
  const CLOSEST = { map: 1e-3, graph: 1e-7 }; // of the whole, as far as the stored coordinates allow
  const INK = "#1d2327";
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

  // ---- Unpacking

  const deflated = Uint8Array.from(atob(data.stream), (letter) => letter.charCodeAt(0));
  const inflating = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(inflating).arrayBuffer());

  function numbers([start, count, width]) {
    const found = width === 2 ? new Uint16Array(count) : new Uint32Array(count);
    for (let i = 0; i < count; i++) {
      let step = 0;
      for (let byte = 0; byte < width; byte++) step += bytes[start + byte * count + i] * 256 ** byte;
      found[i] = (i ? found[i - 1] : 0) + step;
    }
    return found;
  }

  for (const mesh of data.meshes) {
    const placed = (array, axis) =>
      Float64Array.from(numbers(array), (step) => mesh.low[axis] + (step / mesh.steps) * mesh.span[axis]);
    mesh.points = mesh.points.map(placed);
    mesh.borders = mesh.borders?.map(placed);
    mesh.triangles = mesh.triangles?.map(numbers);
  }

  function valuesOf(frame) {
    const [first, last] = [frame.low, frame.high].map((value) => Math.asinh(value / frame.knee));
    const decoded = (code) => {
      if (code === MISSING) return NaN;
      const value = code ? frame.knee * Math.sinh(first + ((last - first) * code) / (MISSING - 1)) : frame.low;
      return Math.abs(value) < 1e-3 * frame.knee ? 0 : value; // the code nearest to zero stands for it
    };
    return (frame.values ??= Float64Array.from(numbers(frame.codes), decoded));
  }

  // ---- What is shown

  let subject; // the entry of the menu
  let whole; // [low, high] along each axis, over all its frames
  let view; // the same, of the part that is shown
  let box; // the plot's place on the canvas, in CSS pixels
  let pointer = null; // the last place pointed at, likewise
  let cover = null; // the triangle under each pixel of a map, kept while only the values change
  let scale; // of the values
  let picture; // the canvas without the pointer's mark
  const frame = () => subject.frames[slider.valueAsNumber];
  const mesh = () => data.meshes[frame().mesh];
  const isMap = () => whole.length === 2;
  const toX = (x) => box.left + ((x - view[0][0]) / (view[0][1] - view[0][0])) * box.width;
  const toY = (y) => box.top + ((view[1][1] - y) / (view[1][1] - view[1][0])) * box.height;
  const sharesAt = ([x, y]) => [(x - box.left) / box.width, 1 - (y - box.top) / box.height];
  const placeAt = (at) => view.map(([low, high], axis) => low + sharesAt(at)[axis] * (high - low));

  // ---- Scales and their labels

  function written(value, digits, plainBelow = 1e6) {
    const size = Math.abs(value);
    const rounded = Number(value.toPrecision(clamp(digits, 1, 15)));
    return (size && (size < 1e-3 || size >= plainBelow) ? rounded.toExponential() : String(rounded)).replace("e+", "e");
  }

  /** A number to the nearest power of ten below `step`. */
  function toStep(value, step) {
    const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step) + 1e-9) + 1;
    return Math.abs(value) < step / 2 ? "0" : written(value, digits, digits > 3 ? 1e9 : 1e6);
  }

  function evenTicks(low, high, count) {
    const power = 10 ** Math.floor(Math.log10((high - low) / count));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power * 1.001 >= (high - low) / count);
    const first = Math.ceil(low / step - 1e-6);
    const length = clamp(Math.floor(high / step + 1e-6) - first + 1, 0, 2 * count);
    return Array.from({ length }, (_, i) => (first + i) * step).map((value) => [value, toStep(value, step)]);
  }

  function logTicks(low, high) {
    const [first, last] = [Math.ceil(Math.log10(low) - 1e-9), Math.floor(Math.log10(high) + 1e-9)];
    if (last - first < 1) return evenTicks(low, high, 5);
    const stride = Math.ceil((last - first + 1) / 9);
    const length = Math.floor((last - first) / stride) + 1;
    const words = (power) => (first < -3 || last > 4 ? `1e${power}` : written(10 ** power, 1));
    return Array.from({ length }, (_, i) => first + i * stride).map((power) => [10 ** power, words(power)]);
  }

  /** The scale that holds these [low, high] ranges: `share` takes a value to between 0 and 1. */
  function scaleOf(ranges) {
    let low = Math.min(...ranges.map((range) => range[0]));
    let high = Math.max(...ranges.map((range) => range[1]));
    const isLog = log.checked && high > 0;
    const isSigned = isMap() && !isLog && low < -0.05 * high;
    if (isSigned) [low, high] = [-Math.max(-low, high), Math.max(-low, high)];
    else if (isLog) {
      const faintestPeak = Math.min(...ranges.map((range) => range[1]).filter((peak) => peak > 0));
      low = Math.max(low, Math.min(high * 10 ** -decades.value, faintestPeak / 100), 1e-300);
    } else if (!isMap() && !isZoomed()) low = Math.min(low, 0);
    // Rounding in a uniform density must not show as a pattern.
    if (high - low <= 1e-8 * Math.abs(high)) {
      [low, high] = [low - Math.abs(low) / 10, high + (Math.abs(high) / 10 || 1)];
    }
    const bent = isLog ? (value) => Math.log(Math.max(value, 1e-305)) : (value) => value;
    const [from, span] = [bent(low), (bent(high) - bent(low)) * (isMap() ? 1 : 1.04)];
    const ticks = isLog ? logTicks(low, high) : evenTicks(low, high, 8);
    return { share: (value) => (bent(value) - from) / span, ticks, isSigned };
  }

  const comparedFrames = () => (shared.checked ? subject.frames : [frame()]);

  /** 256 colours through some anchors, and the same as the pixels of an image. */
  function paletteOf(anchors) {
    const colours = Array.from({ length: 256 }, (_, shade) => {
      const along = (shade / 255) * (anchors.length - 1);
      const below = Math.min(Math.floor(along), anchors.length - 2);
      return anchors[below].map((part, i) => Math.round(part + (along - below) * (anchors[below + 1][i] - part)));
    });
    return { colours, pixels: new Uint32Array(Uint8Array.from(colours.flatMap((one) => [...one, 255])).buffer) };
  }

  // Viridis, which is in the public domain, from eleven of its colours.
  const RISING = paletteOf([
    [68, 1, 84], [72, 36, 117], [65, 68, 135], [53, 95, 141], [42, 120, 142], [33, 145, 140],
    [34, 168, 132], [68, 191, 112], [122, 209, 81], [189, 223, 38], [253, 231, 37],
  ]);
  const SIGNED = paletteOf([[120, 10, 35], [220, 110, 85], [238, 238, 238], [85, 155, 200], [10, 55, 110]]);

  // ---- Maps

  /** For each pixel of the plot, its triangle (or −1) and the weights of that triangle's second and third corners. */
  function covered(width, height) {
    const { points, triangles: [as, bs, cs] } = mesh();
    const xs = points[0].map((x) => ((toX(x) - box.left) / box.width) * width - 0.5);
    const ys = points[1].map((y) => ((toY(y) - box.top) / box.height) * height - 0.5);
    const triangle = new Int32Array(width * height).fill(-1);
    const [second, third] = [new Float32Array(width * height), new Float32Array(width * height)];
    for (let t = 0; t < as.length; t++) {
      const x = xs[as[t]], y = ys[as[t]];
      const bx = xs[bs[t]] - x, by = ys[bs[t]] - y, cx = xs[cs[t]] - x, cy = ys[cs[t]] - y;
      const area = bx * cy - cx * by;
      const left = Math.max(Math.ceil(x + Math.min(0, bx, cx)), 0);
      const right = Math.min(x + Math.max(0, bx, cx), width - 1);
      const bottom = Math.min(y + Math.max(0, by, cy), height - 1);
      for (let row = Math.max(Math.ceil(y + Math.min(0, by, cy)), 0); area && row <= bottom; row++) {
        for (let column = left; column <= right; column++) {
          const b = ((column - x) * cy - cx * (row - y)) / area, c = (bx * (row - y) - (column - x) * by) / area;
          if (b < -1e-9 || c < -1e-9 || b + c > 1 + 1e-9) continue;
          const pixel = row * width + column;
          triangle[pixel] = t;
          second[pixel] = b;
          third[pixel] = c;
        }
      }
    }
    return { mesh: mesh(), width, height, triangle, second, third };
  }

  /** The current frame's value at each pixel of the plot; NaN outside the domain. */
  function shaded() {
    const density = canvas.width / canvas.clientWidth;
    if (cover?.mesh !== mesh()) cover = covered(Math.round(box.width * density), Math.round(box.height * density));
    const values = valuesOf(frame());
    const [as, bs, cs] = mesh().triangles;
    const { triangle, second, third } = cover;
    const found = (cover.values ??= new Float64Array(triangle.length));
    for (let pixel = 0; pixel < found.length; pixel++) {
      const t = triangle[pixel];
      const a = t < 0 ? NaN : values[as[t]];
      found[pixel] = t < 0 ? a : a + second[pixel] * (values[bs[t]] - a) + third[pixel] * (values[cs[t]] - a);
    }
    return found;
  }

  function drawMap() {
    scale = scaleOf(comparedFrames().map(({ low, high }) => [low, high]));
    const values = shaded();
    const palette = scale.isSigned ? SIGNED : RISING;
    const image = new ImageData(cover.width, cover.height);
    const pixels = new Uint32Array(image.data.buffer);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      if (Number.isNaN(values[pixel])) continue;
      pixels[pixel] = palette.pixels[Math.round(255 * clamp(scale.share(values[pixel]), 0, 1))];
    }
    const corner = pen.getTransform().transformPoint({ x: box.left, y: box.top });
    pen.putImageData(image, Math.round(corner.x), Math.round(corner.y));
    const { borders, borderPoints } = mesh();
    stroke(scale.isSigned ? "#555" : "#fff", 1, () =>
      borders?.[0].forEach((x, i) => pen[i % borderPoints ? "lineTo" : "moveTo"](toX(x), toY(borders[1][i]))),
    );
    drawSide(evenTicks(...view[1], Math.max(box.height / 70, 2)).map(([y, words]) => [toY(y), words]), subject.axes[1]);
    const left = box.left + box.width + 12;
    palette.colours.forEach((colour, shade) => {
      pen.fillStyle = `rgb(${colour})`;
      pen.fillRect(left, heightOf((shade + 1) / 256), 14, box.height / 256 + 0.5);
    });
    for (const [value, words] of scale.ticks) label(words, left + 19, heightOf(scale.share(value)), "left");
    label(subject.quantity, left + 84, heightOf(0.5), "center", true);
  }

  function readMap() {
    const [across, up] = sharesAt(pointer);
    const column = Math.min(Math.floor(across * cover.width), cover.width - 1);
    return cover.values[Math.min(Math.floor((1 - up) * cover.height), cover.height - 1) * cover.width + column];
  }

  function inDegrees(place) {
    const { low, span, grid, decimals } = data.degrees;
    const along = place.map((value, axis) => ((value - low[axis]) / span[axis]) * (grid.length - 1));
    const [i, j] = along.map((value) => clamp(Math.floor(value), 0, grid.length - 2));
    const between = (a, b, share) => a.map((value, k) => value + share * (b[k] - value));
    const [near, far] = [i, i + 1].map((line) => between(grid[line][j], grid[line][j + 1], along[1] - j));
    const [east, north] = between(near, far, along[0] - i);
    const pixels = (box.height * span[1]) / (view[1][1] - view[1][0]);
    const digits = clamp(Math.ceil(Math.log10(pixels / Math.abs(grid[i].at(-1)[1] - grid[i][0][1]))), 0, decimals);
    return `longitude ${(((east + 540) % 360) - 180).toFixed(digits)}, latitude ${north.toFixed(digits)}`;
  }

  // ---- Graphs

  /** A graph's value at x; NaN beyond its ends. */
  function graphAt(one, x) {
    const [xs] = data.meshes[one.mesh].points;
    const values = valuesOf(one);
    if (x < xs[0] || x > xs.at(-1)) return NaN;
    const next = Math.max(xs.findIndex((place) => place >= x), 1);
    return values[next - 1] + ((values[next] - values[next - 1]) * (x - xs[next - 1])) / (xs[next] - xs[next - 1] || 1);
  }

  function visibleRange(one) {
    if (!isZoomed()) return [one.low, one.high];
    const [xs] = data.meshes[one.mesh].points;
    const inside = valuesOf(one).filter((_, i) => xs[i] >= view[0][0] && xs[i] <= view[0][1]);
    const seen = [...inside, ...view[0].map((x) => graphAt(one, x))].filter(Number.isFinite);
    return seen.length ? [Math.min, Math.max].map((pick) => seen.reduce((a, b) => pick(a, b))) : [one.low, one.high];
  }

  function drawGraph() {
    scale = scaleOf(comparedFrames().map(visibleRange));
    const curve = (one) => () => {
      const [xs] = data.meshes[one.mesh].points;
      valuesOf(one).forEach((value, i) => pen.lineTo(toX(xs[i]), heightOf(clamp(scale.share(value), -50, 50))));
    };
    const stride = Math.ceil(subject.frames.length / 12);
    for (const other of comparedFrames().filter((_, i) => i % stride === 0)) stroke("#d5d9dc", 1, curve(other));
    pen.setLineDash([4, 4]);
    for (const x of mesh().marks) stroke("#8c959b", 1, () => [0, 1].map((end) => pen.lineTo(toX(x), heightOf(end))));
    pen.setLineDash([]);
    stroke("#1f77b4", 2, curve(frame()));
    drawSide(scale.ticks.map(([value, words]) => [heightOf(scale.share(value)), words]), subject.quantity);
  }

  // ---- The canvas

  const heightOf = (share) => box.top + (1 - share) * box.height;

  /** Draw the path that `trace` makes, inside the plot. */
  function stroke(colour, lineWidth, trace) {
    pen.save();
    pen.beginPath();
    pen.rect(box.left, box.top, box.width, box.height);
    pen.clip();
    pen.beginPath();
    trace();
    Object.assign(pen, { strokeStyle: colour, lineWidth, lineJoin: "round" }).stroke();
    pen.restore();
  }

  function label(words, x, y, textAlign, upright = false) {
    pen.save();
    pen.translate(x, y);
    if (upright) pen.rotate(-Math.PI / 2);
    Object.assign(pen, { font: "13px system-ui, sans-serif", fillStyle: INK, textAlign, textBaseline: "middle" });
    pen.fillText(words, 0, 0);
    pen.restore();
  }

  function drawSide(ticks, name) {
    pen.fillStyle = INK;
    for (const [y, words] of ticks) {
      pen.fillRect(box.left - 4, y - 0.5, 4, 1);
      label(words, box.left - 7, y, "right");
    }
    label(name, box.left - 74, heightOf(0.5), "center", true);
  }

  /** Size the canvas. A map is true to scale, unless it is too slender to see. */
  function layOut() {
    const margin = { left: 84, right: isMap() ? 106 : 24, top: 10, bottom: 46 };
    const room = Math.max(canvas.clientWidth - margin.left - margin.right, 60);
    const shape = isMap() && subject.toScale ? (whole[1][1] - whole[1][0]) / (whole[0][1] - whole[0][0]) : 0;
    const isTrue = shape > 1 / 12 && shape < 12;
    const height = Math.round(isTrue ? Math.min(room * shape, 560) : Math.max(0.55 * room, 200));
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
    pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    (isMap() ? drawMap : drawGraph)();
    pen.fillStyle = pen.strokeStyle = INK;
    for (const [x, words] of evenTicks(...view[0], Math.max(box.width / 90, 2))) {
      pen.fillRect(toX(x) - 0.5, heightOf(0), 1, 4);
      label(words, toX(x), heightOf(0) + 15, "center");
    }
    label(subject.axes[0], box.left + box.width / 2, heightOf(0) + 35, "center");
    pen.strokeRect(box.left - 0.5, box.top - 0.5, box.width + 1, box.height + 1);
    picture = isMap() ? null : pen.getImageData(0, 0, canvas.width, canvas.height);
    element("moment").textContent = frame().name;
    decades.hidden = !log.checked;
    element("thinned").hidden = !mesh().thinned;
    slider.setAttribute("aria-valuetext", frame().name);
    canvas.setAttribute("aria-label", `${subject.name} ${frame().name}`);
    canvas.classList.toggle("zoomed", isZoomed());
    read();
  }

  /** Say what lies under the pointer. */
  function read() {
    if (picture) pen.putImageData(picture, 0, 0);
    element("reading").textContent = "";
    if (!pointer || sharesAt(pointer).some((share) => share < 0 || share > 1)) return;
    const place = placeAt(pointer);
    const value = isMap() ? readMap() : graphAt(frame(), place[0]);
    const pixel = view.map(([low, high], axis) => (high - low) / (axis ? box.height : box.width));
    const where = place.map((coordinate, axis) => `${subject.axes[axis]} = ${toStep(coordinate, pixel[axis])}`);
    if (isMap() && data.degrees) where.push(inDegrees(place));
    // A density that hardly varies needs more digits to show that it does.
    const digits = 3 + clamp(Math.floor(Math.log10(Math.abs(value) / (frame().high - frame().low))) || 0, 0, 3);
    const what = Number.isNaN(value) ? "Outside the domain" : `${subject.quantity} ≈ ${written(value, digits)}`;
    element("reading").textContent = `${what} at ${where.join(", ")}`;
    if (picture) stroke(INK, 2, () => pen.arc(pointer[0], heightOf(scale.share(value)), 4, 0, 2 * Math.PI));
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

  /** Whether a linear scale would leave nearly all of the map in its darkest colours. */
  function isDark() {
    const inside = shaded().filter((value) => !Number.isNaN(value));
    const { low, high } = frame();
    return low > -0.05 * high && inside.filter((value) => value > 0.05 * high).length < 0.05 * inside.length;
  }

  function choose() {
    const [earlier, name] = [JSON.stringify(whole), subject && frame().name];
    subject = data.subjects[element("subject").selectedIndex];
    const meshes = subject.frames.map((one) => data.meshes[one.mesh]);
    whole = meshes[0].low.map((_, axis) => [
      Math.min(...meshes.map(({ low }) => low[axis])),
      Math.max(...meshes.map(({ low, span }) => low[axis] + span[axis])),
    ]);
    if (JSON.stringify(whole) !== earlier) view = whole;
    const same = subject.frames.findIndex((one) => one.name === name);
    slider.max = subject.frames.length - 1;
    slider.value = same < 0 ? slider.max : same;
    element("sliding").hidden = element("sharing").hidden = subject.frames.length === 1;
    layOut();
    if (!isScaleChosen) {
      const highest = Math.max(...subject.frames.map((one) => one.high));
      shared.checked = subject.frames.at(-1).high >= highest / 10;
      log.checked = isMap() && isDark();
    }
    draw();
  }

  let isScaleChosen = false; // by the reader, whose choice then stays
  let playing = null;
  let held = null; // the place that is being dragged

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
    return (pointer = [event.clientX - left, event.clientY - top]);
  }

  canvas.onpointerdown = (event) => {
    held = placeAt(point(event));
    canvas.setPointerCapture(event.pointerId);
    read();
  };
  canvas.onpointermove = (event) => {
    point(event);
    if (held && isZoomed()) look(shownShare(), held, sharesAt(pointer));
    else read();
  };
  canvas.onpointerup = canvas.onpointercancel = () => (held = null);
  canvas.ondblclick = (event) => zoom(0.5, point(event));
  canvas.onwheel = (event) => {
    if (event.deltaY >= 0 && !isZoomed()) return; // the page scrolls on
    event.preventDefault();
    zoom(Math.exp(clamp(event.deltaY * (event.deltaMode ? 0.1 : 0.003), -1, 1)), point(event));
  };
  canvas.onkeydown = (event) => {
    const shift = { ArrowLeft: [0.1, 0], ArrowRight: [-0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] }[event.key];
    if (!shift || !isZoomed()) return;
    event.preventDefault();
    look(shownShare(), placeAt(middle()), shift.map((share) => 0.5 + share));
  };
  element("closer").onclick = () => zoom(0.5);
  element("farther").onclick = () => zoom(2);
  element("whole").onclick = () => zoom(Infinity);
  element("play").onclick = play;
  element("subject").onchange = choose;
  slider.oninput = draw;
  log.onchange = decades.onchange = shared.onchange = () => {
    isScaleChosen = true;
    draw();
  };
  window.onresize = () => {
    if (!canvas.clientWidth) return; // it is hidden in print
    layOut();
    draw();
  };

  for (const { name } of data.subjects) element("subject").add(new Option(name));
  element("choosing").hidden = data.subjects.length === 1;
  element("explorer").hidden = false;
  choose();
})();
