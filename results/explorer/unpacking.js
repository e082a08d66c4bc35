// Reads the frames that packing.py describes, and the habitats of places.py.

async function inflated(base64) {
  const deflated = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const inflating = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(inflating).arrayBuffer());
}

/** The subjects of the menu. Each frame has its `mesh`, and `values()` at the mesh's points. */
async function unpackedSubjects(data) {
  const MISSING = 65535;
  const bytes = await inflated(data.stream);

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

  function decoded({ low, high, knee, codes }) {
    const [first, last] = [low, high].map((value) => Math.asinh(value / knee));
    return Float64Array.from(numbers(codes), (code) => {
      if (code === MISSING) return NaN;
      const value = code ? knee * Math.sinh(first + ((last - first) * code) / (MISSING - 1)) : low;
      return Math.abs(value) < 1e-3 * knee ? 0 : value; // the code nearest to zero stands for it
    });
  }

  for (const frame of data.subjects.flatMap((subject) => subject.frames)) {
    let values;
    Object.assign(frame, { mesh: data.meshes[frame.mesh], values: () => (values ??= decoded(frame)) });
  }
  return data.subjects;
}

/** The habitats, with `at(place)`: the index of that place's name, or NaN outside the domain. */
async function unpackedHabitats({ names, low, span, counts, stream }) {
  const codes = new Uint16Array((await inflated(stream)).buffer);
  const index = (place, axis) => Math.floor(((place - low[axis]) / span[axis]) * counts[axis]);
  function at([x, y]) {
    const [column, row] = [index(x, 0), low.length > 1 ? index(y, 1) : 0];
    return column >= 0 && column < counts[0] ? (codes[row * counts[0] + column] || NaN) - 1 : NaN;
  }
  return { names, low, span, at };
}

/** The longitude and latitude of a place, to as many digits as a map so many `pixels` high in all can tell. */
function inDegrees({ low, span, grid, decimals }, place, pixels) {
  const along = place.map((value, axis) => ((value - low[axis]) / span[axis]) * (grid.length - 1));
  const [i, j] = along.map((value) => clamp(Math.floor(value), 0, grid.length - 2));
  const between = (a, b, share) => a.map((value, k) => value + share * (b[k] - value));
  const [near, far] = [i, i + 1].map((line) => between(grid[line][j], grid[line][j + 1], along[1] - j));
  const [east, north] = between(near, far, along[0] - i);
  const digits = clamp(Math.ceil(Math.log10(pixels / Math.abs(grid[i].at(-1)[1] - grid[i][0][1]))), 0, decimals);
  return `longitude ${typeset((((east + 540) % 360) - 180).toFixed(digits))}, latitude ${typeset(north.toFixed(digits))}`;
}
