// What is put on the canvas. Users' words reach the page only as textContent or as canvas text.

const INK = "#1d2327";

/** For each pixel of an image, its triangle (or −1) and the weights of that triangle's second and third corners.
 *  `xs` and `ys` are the mesh's points in pixels. */
function covered([as, bs, cs], xs, ys, width, height) {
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
  return { triangle, second, third };
}

/** The value at each pixel of such an image, from those at the points; NaN outside the mesh. */
function interpolated({ triangle, second, third }, [as, bs, cs], values) {
  const found = new Float64Array(triangle.length);
  for (let pixel = 0; pixel < found.length; pixel++) {
    const t = triangle[pixel];
    const a = t < 0 ? NaN : values[as[t]];
    found[pixel] = t < 0 ? a : a + second[pixel] * (values[bs[t]] - a) + third[pixel] * (values[cs[t]] - a);
  }
  return found;
}

function label(pen, words, x, y, textAlign, { upright = false, haloed = false, style = "" } = {}) {
  pen.save();
  pen.translate(x, y);
  if (upright) pen.rotate(-Math.PI / 2);
  Object.assign(pen, { font: `${style} 13px system-ui, sans-serif`, fillStyle: INK, textAlign, textBaseline: "middle" });
  if (haloed) Object.assign(pen, { strokeStyle: "#fffe", lineWidth: 3.5, lineJoin: "round" }).strokeText(words, 0, 0);
  pen.fillText(words, 0, 0);
  pen.restore();
}

const MARK_COLOURS = { probe: INK, sample: INK, zone: "#e8710a", barrier: "#d01884", release: "#d93025" };

/** Draw the marks of places.py. `toCanvas` places their points, and names are kept between `left` and `right`. */
function drawMarks(pen, marks, toCanvas, { left, width, top, height }, isMap) {
  const taken = [];
  function name({ name: words, kind }, [x, y], above) {
    const half = 3.4 * words.length + 2;
    [x, y] = [clamp(x, left + half, left + width - half), clamp(y - above, top + 9, top + height - 9)];
    if (!words || taken.some(([u, v, other]) => Math.abs(x - u) < half + other && Math.abs(y - v) < 14)) return;
    taken.push([x, y, half]);
    label(pen, words, x, y, "center", { haloed: true, style: kind === "habitat" ? "italic" : "" });
  }
  function outlined(colour, lineWidth) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: lineWidth + 2, lineJoin: "round" }).stroke();
    Object.assign(pen, { strokeStyle: colour, lineWidth }).stroke();
  }
  for (const [index, mark] of marks.entries()) {
    const points = mark.points.map(toCanvas);
    const colour = MARK_COLOURS[mark.kind] ?? "#1a73e8";
    const middle = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
    const isLabel = mark.kind === "habitat" && !mark.key;
    pen.beginPath();
    if (!isMap) {
      middle[1] = top + 12 + 15 * (index % 3);
      for (const [x] of isLabel ? [] : points) pen.rect(x, top, 0, height);
    } else if (points.length > 1) for (const point of points) pen.lineTo(...point);
    else if (mark.kind === "sample") pen.rect(middle[0] - 2.5, middle[1] - 2.5, 5, 5);
    else if (!isLabel) pen.arc(...middle, 4, 0, 2 * Math.PI);
    if (mark.closed) pen.closePath();
    outlined(colour, mark.chosen ? 3 : 1.5);
    if (mark.chosen && isMap && points.length > 1) {
      pen.beginPath();
      for (const [x, y] of points) pen.rect(x - 3, y - 3, 6, 6);
      outlined(colour, 2);
    }
    const at = isMap && !mark.closed && points.length > 2 ? points[points.length >> 1] : middle;
    const isSeen = at[0] >= left && at[0] <= left + width && at[1] >= top && at[1] <= top + height;
    if (isSeen) name(mark, at, isMap && !isLabel && !mark.closed ? 14 : 0);
  }
}
