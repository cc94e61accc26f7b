// The lanes of a recording's chart. Each has a height, `draw(view)` and `read(step)`, and `draw`
// gives what lies inside the plot and the labels beside it. `view.x` places a step in the plot.

const MISSING_LEVEL = 65535;
const [OFF, ON] = ["#8fa1b31f", "#7fa6cc"];
const STATE_COLOURS = [
  "#9ecae9",
  "#f3c98b",
  "#a5d6b7",
  "#d9b8dd",
  "#f2b1a3",
  "#d7dc94",
  "#b3b9e8",
  "#cdbfae",
];

// A packed curve, whose values are evenly spread over a recording's steps.
function unpack({ low, unit, levels }, length) {
  const bytes = atob(levels);
  const values = Float64Array.from({ length: bytes.length / 2 }, (_, k) => {
    const level = bytes.charCodeAt(2 * k) + 256 * bytes.charCodeAt(2 * k + 1);
    return level === MISSING_LEVEL ? NaN : low + level * unit;
  });
  const stride = (length - 1) / (values.length - 1) || 1;
  const at = (k) => clamp(k, 0, values.length - 1);
  const grain = unit && 10 ** Math.ceil(Math.log10(unit));
  return {
    // The value at a step, without the digits that packing made up.
    read(step) {
      const value = values[at(Math.round(step / stride))];
      return grain ? Math.round(value / grain) * grain : value;
    },
    // The unbroken pieces that a view shows, as lists of [step, value].
    pieces({ from, to }) {
      const pieces = [[]];
      for (let k = at(Math.floor(from / stride)); k <= at(Math.ceil(to / stride)); k++) {
        if (Number.isNaN(values[k])) pieces.push([]);
        else pieces.at(-1).push([k * stride, values[k]]);
      }
      return pieces.filter((piece) => piece.length);
    },
  };
}

function curveLane({ name, unit, values, band = [] }, length, kind) {
  const height = 72;
  const curves = [values, ...band].map((packed) => unpack(packed, length));
  return {
    name,
    unit,
    kind,
    height,
    gap: 8,
    read: (step) => [
      figure(curves[0].read(step), 5),
      band.length && `fleet ${figure(curves[2].read(step))}`,
    ],
    draw(view) {
      const drawn = curves.map((curve) => curve.pieces(view));
      const [own, lows = [], middles = [], highs = []] = drawn;
      let [low, high] = [Infinity, -Infinity];
      for (const [, value] of drawn.flat(2))
        [low, high] = [Math.min(low, value), Math.max(high, value)];
      const y = linear(low, high, height - 5, 5);
      const marks = ticks(low, high, ticks(low, high, 4).length > 1 ? 4 : 7);
      // The closing "h0" makes a dot of a lone reading.
      const path = (pieces, kind) =>
        svg("path", {
          class: kind,
          d: pieces
            .map(
              (piece) =>
                `M${piece
                  .map(([step, value]) => `${view.x(step).toFixed(1)},${y(value).toFixed(1)}`)
                  .join(" ")}h0`,
            )
            .join(""),
        });
      return {
        inside: [
          path(
            lows.map((piece, k) => [...piece, ...highs[k].reverse()]),
            "band",
          ),
          path(middles, "median"),
          path(own, `curve ${kind}`),
          !own.length && label(8, height / 2 + 4, "start", "no readings"),
          svg("rect", { class: "frame", width: view.width, height }),
        ],
        beside: marks.map((tick) => label(-5, y(tick) + 4, "end", figure(tick, 6))),
      };
    },
  };
}

// Colours are dealt as a channel's states are first met, so they agree between the charts.
const statesMet = new Map();

function stateColour(name, state) {
  const met = statesMet.get(name) ?? statesMet.set(name, new Map()).get(name);
  if (!met.has(state)) met.set(state, met.size);
  return STATE_COLOURS[met.get(state) % STATE_COLOURS.length];
}

function stateLane({ name, labels, starts, codes }, length, kind) {
  const height = kind === "hidden" ? 18 : 13;
  const binary = kind === "switch" && labels.every((state) => state === "0" || state === "1");
  const colour = (code) => (binary ? [OFF, ON][labels[code]] : stateColour(name, labels[code]));
  return {
    name,
    kind,
    height,
    gap: kind === "hidden" ? 8 : 2,
    read: (step) => [labels[codes[placeIn(starts, step)]] ?? "missing"],
    draw: (view) => ({
      inside: starts.flatMap((start, run) => {
        const [from, to] = [start, starts[run + 1] ?? length].map((step) =>
          clamp(view.x(step - 0.5), 0, view.width),
        );
        if (codes[run] < 0 || to <= from) return [];
        const state = shorten(labels[codes[run]], 30);
        return [
          svg("rect", { x: from, width: Math.max(to - from, 1), height, fill: colour(codes[run]) }),
          !binary &&
            to - from > 6 * state.length + 6 &&
            label(from + 3, height / 2 + 3.5, "start", state, "state"),
        ];
      }),
      beside: [],
    }),
  };
}
