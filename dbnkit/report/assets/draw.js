"use strict";
// Elements, numbers and scales. Strings become text nodes here, and are never parsed as markup.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(2).filter(Boolean));
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const label = (x, y, anchor, text, kind = null) =>
  svg("text", { x, y, "text-anchor": anchor, class: kind }, text);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const count = (n, one, many = one + "s") => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;

// Long names often differ only at their ends, so it is the middle that goes.
function shorten(text, most) {
  const half = (most - 1) >> 1;
  return text.length > most ? `${text.slice(0, half)}…${text.slice(half + 1 - most)}` : text;
}

function figure(value, digits = 4) {
  if (Number.isNaN(value)) return "missing";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const size = Math.abs(value);
  if (size >= 1e9 || (size > 0 && size < 1e-4)) {
    return Number(value.toPrecision(digits)).toExponential();
  }
  const whole = size >= 10 ** (digits - 1) && digits <= 4;
  const rounding = whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return (value + 0).toLocaleString("en", rounding);
}

// Writes the numbers of a column with the same decimals: enough for three digits of a typical one.
function evenly(cells) {
  const sizes = cells.map((cell) => Math.abs(Number(cell))).filter(Number.isFinite);
  const typical = sizes.sort((a, b) => a - b)[Math.floor(0.75 * sizes.length)];
  const decimals = sizes.every(Number.isInteger) ? 0 : 2 - Math.floor(Math.log10(typical || 1));
  const places = clamp(decimals, 0, 6);
  const rounding = { minimumFractionDigits: places, maximumFractionDigits: places };
  return (cell) =>
    decimals <= 6 && Math.abs(cell) < 1e9
      ? Number(cell).toLocaleString("en", { ...rounding, signDisplay: "negative" })
      : figure(Number(cell));
}

// Seconds as m:ss or h:mm:ss, with as many decimals as asked.
function clockTime(seconds, decimals = 0) {
  const total = Number(Math.abs(seconds).toFixed(decimals));
  const [hours, minutes] = [Math.floor(total / 3600), Math.floor(total / 60) % 60];
  const rest = (total % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return `${hours ? `${hours}:${String(minutes).padStart(2, "0")}` : minutes}:${rest}`;
}

const linear = (low, high, from, to) => (value) =>
  high > low ? from + ((value - low) / (high - low)) * (to - from) : (from + to) / 2;

// Round numbers from low to high: at most about `wanted` of them, and at least `least` apart.
function ticks(low, high, wanted, least = 0) {
  const rough = Math.max((high - low) / wanted, least);
  if (!(rough > 0 && Number.isFinite(rough))) return Number.isFinite(low) ? [low] : [];
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / gap);
  const length = clamp(Math.floor(high / gap) - first + 1, 0, wanted + 1);
  return Array.from({ length }, (_, k) => (first + k) * gap);
}

// The last place in a sorted list whose value is not above `value`.
const placeIn = (sorted, value) =>
  Math.max(
    sorted.findLastIndex((each) => each <= value),
    0,
  );
