// Scales, their labels and their colours.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function written(value, digits, plainBelow = 1e6) {
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(clamp(digits, 1, 15)));
  return (size && (size < 1e-3 || size >= plainBelow) ? rounded.toExponential() : String(rounded)).replace("e+", "e");
}

/** Such a number in the style of the report: 1156, 20 126, −0.003 and 3 × 10⁻⁷. */
function typeset(number) {
  const [digits, power] = number.split("e");
  const raised = power?.replace(/./g, (one) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[one] ?? "⁻");
  if (power) return digits === "1" ? `10${raised}` : `${typeset(digits)}\u202f×\u202f10${raised}`;
  return digits.replace(/(?<![.\d])\d{5,}/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, "\u202f")).replace("-", "−");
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
  return Array.from({ length }, (_, i) => (first + i) * step).map((value) => [value, typeset(toStep(value, step))]);
}

function logTicks(low, high, count) {
  const [first, last] = [Math.ceil(Math.log10(low) - 1e-9), Math.floor(Math.log10(high) + 1e-9)];
  if (last - first < 1) return evenTicks(low, high, Math.min(count, 5));
  const stride = Math.ceil((last - first + 1) / (count + 1));
  const length = Math.floor((last - first) / stride) + 1;
  const words = (power) => (first < -3 || last > 4 ? `1e${power}` : written(10 ** power, 1));
  return Array.from({ length }, (_, i) => first + i * stride).map((power) => [10 ** power, typeset(words(power))]);
}

/** The scale that holds these [low, high] ranges, whose `share` takes a value to between 0 and 1.
 *  It is logarithmic if it has some `decades`, and has about `count` ticks. */
function scaleOf(ranges, { decades, isMap, fromZero, count }) {
  let low = Math.min(...ranges.map((range) => range[0]));
  let high = Math.max(...ranges.map((range) => range[1]));
  const isLog = decades && high > 0;
  const isSigned = isMap && !isLog && low < -0.05 * high;
  if (isSigned) [low, high] = [-Math.max(-low, high), Math.max(-low, high)];
  else if (isLog) {
    const faintestPeak = Math.min(...ranges.map((range) => range[1]).filter((peak) => peak > 0));
    low = Math.max(low, Math.min(high * 10 ** -decades, faintestPeak / 100), 1e-300);
  } else if (fromZero) low = Math.min(low, 0);
  // Rounding in a uniform density must not show as a pattern.
  if (high - low <= 1e-8 * Math.abs(high)) {
    [low, high] = [low - Math.abs(low) / 10, high + (Math.abs(high) / 10 || 1)];
  }
  const bent = isLog ? (value) => Math.log(Math.max(value, 1e-305)) : (value) => value;
  const [from, span] = [bent(low), (bent(high) - bent(low)) * (isMap ? 1 : 1.04)];
  const ticks = (isLog ? logTicks : evenTicks)(low, high, count);
  return { share: (value) => (bent(value) - from) / span, ticks, isSigned };
}

/** The powers of ten that a log scale needs to show some values; 0 if a linear one shows enough of them. */
function decadesFor(values, { low, high }, isMap) {
  const inside = values.filter((value) => value > 0);
  const shareAbove = (level) => inside.filter((value) => value > level * high).length / inside.length;
  if (low < -0.05 * high || !(shareAbove(0.1) < (isMap ? 0.1 : 0.25))) return 0;
  return isMap && shareAbove(1e-3) > 0.4 ? 3 : 6;
}

const asPixels = (colours) => new Uint32Array(Uint8Array.from(colours.flatMap((one) => [...one, 255])).buffer);

/** 256 colours through some anchors, and the same as the pixels of an image. */
function paletteOf(anchors) {
  const colours = Array.from({ length: 256 }, (_, shade) => {
    const along = (shade / 255) * (anchors.length - 1);
    const below = Math.min(Math.floor(along), anchors.length - 2);
    return anchors[below].map((part, i) => Math.round(part + (along - below) * (anchors[below + 1][i] - part)));
  });
  return { colours, pixels: asPixels(colours) };
}

// Viridis, which is in the public domain, from eleven of its colours.
const RISING = paletteOf([
  [68, 1, 84], [72, 36, 117], [65, 68, 135], [53, 95, 141], [42, 120, 142], [33, 145, 140],
  [34, 168, 132], [68, 191, 112], [122, 209, 81], [189, 223, 38], [253, 231, 37],
]);
const SIGNED = paletteOf([[120, 10, 35], [220, 110, 85], [238, 238, 238], [85, 155, 200], [10, 55, 110]]);

/** Grey for no habitat, and then hues that stay apart however many there are. */
function habitatColour(index) {
  const wave = (turn) => Math.round(175 - 20 * (index % 3) + 65 * Math.cos(2.4 * index + turn));
  return index ? [wave(0), wave(-2.1), wave(2.1)] : [222, 224, 226];
}
