// One recording: its findings, and its lanes on one time axis.

const CHART = { width: 1160, left: 190, plot: 870, top: 24, axis: 40 };
const [FEW_SWITCHES, NEAR_STEPS] = [6, 5];

function secondsAt({ steps, seconds }, step) {
  const k = Math.min(placeIn(steps, step), steps.length - 2);
  return k < 0 ? seconds[0] : linear(steps[k], steps[k + 1], seconds[k], seconds[k + 1])(step);
}

function timeAt(clock, step) {
  const fast = clock.seconds.at(-1) - clock.seconds[0] < 0.9 * clock.steps.at(-1);
  return clockTime(secondsAt(clock, step), fast ? 1 : 0);
}

// Where the findings that are in view lie in the plot, from left to right.
function spansOf(findings, view) {
  const edge = (step) => clamp(view.x(step - 0.5), 0, view.width);
  return findings
    .map(({ start, end, channels }, k) => ({
      channels,
      numeral: String(k + 1),
      visible: end > view.from && start <= view.to,
      x: edge(start),
      width: Math.max(edge(end) - edge(start), 4),
    }))
    .filter((span) => span.visible)
    .sort((a, b) => a.x - b.x);
}

// Each span's number, and a line down through the lanes. Numbers that would overlap move along.
function pins(spans, floor) {
  let taken = -Infinity;
  return spans.flatMap(({ x, width, numeral }) => {
    taken = Math.max(x + Math.min(width / 2, 8), taken + 18);
    return [
      svg("path", { class: "edge", d: `M${x},${floor}V20h${width}V${floor}` }),
      svg("circle", { class: "pin", cx: taken, cy: 10, r: 8 }),
      label(taken, 14, "middle", numeral, "numeral"),
    ];
  });
}

function timeAxis(clock, view, floor) {
  const marks = ticks(view.from, view.to, 12, 1).map((step) => [
    svg("line", { class: "grid", x1: view.x(step), x2: view.x(step), y1: CHART.top, y2: floor }),
    label(view.x(step), floor + 14, "middle", figure(step)),
    clock && label(view.x(step), floor + 28, "middle", timeAt(clock, step)),
  ]);
  const title = (y, text) => label(18 - CHART.left, floor + y, "start", text);
  return [...marks.flat(), title(14, "step"), clock && title(28, "time in the recording")];
}

// Steps `from` to `to` of the lanes. `actions` has `zoom(from, to)` and `close(lane)`.
function chart(card, lanes, [from, to], actions) {
  const view = { from, to, width: CHART.plot, x: linear(from - 0.5, to + 0.5, 0, CHART.plot) };
  const named = new Set(card.findings.flatMap((finding) => finding.channels));
  const spans = spansOf(card.findings, view);
  const readouts = [];
  let floor = CHART.top;
  const rows = lanes.map((lane, k) => {
    const { inside, beside } = lane.draw(view);
    const [left, tall] = [18 - CHART.left, lane.height > 20];
    const line = tall ? 14 : lane.height / 2 + 4;
    const blamed = ["sensor", "switch"].includes(lane.kind) && named.has(lane.name);
    const shaded = spans.filter((span) => blamed && span.channels.includes(lane.name));
    const name = (
      tall ? (shorten(lane.name, 45).match(/.{1,15}/gsu) ?? []) : [shorten(lane.name, 20)]
    ).map((part, row) =>
      label(left, line + 14 * row, "start", part, blamed ? "name named" : "name"),
    );
    readouts.push(
      [0, 15].map((down) =>
        label(view.width + 8, line + down, "start", "", down ? null : "readout"),
      ),
    );
    floor += k && (lanes[k - 1].kind === lane.kind ? lane.gap : 8);
    const row = svg(
      "g",
      { class: `lane ${lane.kind}`, transform: `translate(0 ${floor})` },
      svg("g", {}, svg("title", {}, lane.name), name),
      lane.unit && label(left, line + 14 * name.length, "start", shorten(lane.unit, 16)),
      lane.kind === "sensor" &&
        svg(
          "text",
          { class: "close", x: -CHART.left, y: line, click: () => actions.close(lane) },
          "×",
        ),
      shaded.map(({ x, width }) =>
        svg("rect", { class: "span", x, width, y: -1, height: lane.height + 2 }),
      ),
      svg("svg", { width: view.width, height: lane.height }, inside),
      beside,
      readouts[k],
    );
    floor += lane.height;
    return row;
  });

  const cursor = svg("line", { class: "cursor", y1: CHART.top, y2: floor });
  const selection = svg("rect", {
    class: "selection",
    y: CHART.top,
    height: floor - CHART.top,
    width: 0,
  });
  const moment = label(view.width + 8, 14, "start", "", "readout");
  const plot = svg(
    "g",
    { transform: `translate(${CHART.left} 0)` },
    timeAxis(card.clock, view, floor),
    rows,
    pins(spans, floor),
    selection,
    cursor,
    moment,
  );

  let anchor = null;
  const xOf = (event) =>
    new DOMPoint(event.clientX, event.clientY).matrixTransform(plot.getScreenCTM().inverse()).x;
  const stepOf = (event) =>
    clamp(Math.round(linear(0, view.width, from - 0.5, to + 0.5)(xOf(event))), from, to);
  function point(step) {
    build(cursor, { x1: view.x(step), x2: view.x(step) }, []);
    moment.textContent = `step ${figure(step)}`;
    lanes.forEach((lane, k) =>
      lane.read(step).forEach((text, line) => {
        readouts[k][line].textContent = shorten(text || "", 16);
      }),
    );
    const [left, right] = [view.x(anchor ?? step), view.x(step)].sort((a, b) => a - b);
    build(selection, { x: left, width: right - left }, []);
  }
  point(card.findings.map((each) => each.peak).find((step) => from <= step && step <= to) ?? from);
  return svg(
    "svg",
    {
      class: "chart",
      viewBox: `0 0 ${CHART.width} ${floor + CHART.axis - (card.clock ? 0 : 14)}`,
      role: "img",
      "aria-label": `Chart of ${card.id}`,
      pointerdown(event) {
        if (event.button !== 0 || xOf(event) < -10) return;
        anchor = stepOf(event);
        event.currentTarget.setPointerCapture(event.pointerId);
      },
      pointermove: (event) => point(stepOf(event)),
      pointercancel: () => (anchor = null),
      pointerup(event) {
        const [first, last] = [anchor ?? stepOf(event), stepOf(event)].sort((a, b) => a - b);
        anchor = null;
        if (view.x(last) - view.x(first) > 5) actions.zoom(first, last);
      },
    },
    plot,
  );
}

function findingItem(card, { start, end, sentence, readings }, k, zoom) {
  const margin = Math.max(end - start, 30);
  const click = () => zoom(Math.max(start - margin, 0), Math.min(end + margin, card.length) - 1);
  const timed = card.clock && !card.events; // an event's sentence gives its own time
  const times = timed && new Set([start, end - 1].map((step) => timeAt(card.clock, step)));
  const details = readings.map(([name, text]) => html("span", {}, html("b", {}, name), ` ${text}`));
  return html(
    "li",
    {},
    html("button", { click, title: "Zoom in" }, String(k + 1)),
    html(
      "div",
      {},
      sentence,
      times && html("span", { class: "faint" }, ` (${[...times].join(" to ")})`),
      details.length && html("div", { class: "faint row readings" }, details),
    ),
  );
}

// Of many switches, those that no finding names, and that do not change in or near one.
function idleSwitches({ switches, findings }) {
  const takesPart = ({ name, starts }) =>
    findings.some(
      ({ start, end, channels }) =>
        channels.includes(name) ||
        starts.some((step) => step > 0 && step >= start - NEAR_STEPS && step <= end + NEAR_STEPS),
    );
  return switches.length > FEW_SWITCHES ? switches.filter((each) => !takesPart(each)) : [];
}

function recordingCard(report, card) {
  const { length, findings, rank } = card;
  const folded = idleSwitches(card);
  const switchLane = (each) => stateLane(each, length, "switch");
  const sensorLane = (sensor) => curveLane(sensor, length, "sensor");
  let range = [0, length - 1];
  let lanes = [
    ...(card.score
      ? [curveLane({ name: "score", unit: report.method, values: card.score }, length, "score")]
      : []),
    ...card.hidden.map((path) =>
      stateLane({ ...path, name: `${path.name} (Viterbi)` }, length, "hidden"),
    ),
    ...card.switches.filter((each) => !folded.includes(each)).map(switchLane),
    ...card.sensors.filter((sensor) => sensor.shown).map(sensorLane),
  ];

  const actions = {
    zoom: (...steps) => redraw(lanes, steps),
    close: (lane) =>
      redraw(
        lanes.filter((each) => each !== lane),
        range,
      ),
  };
  function redraw(newLanes, newRange) {
    [lanes, range] = [newLanes, newRange];
    holder.replaceChildren(chart(card, lanes, range, actions));
    whole.disabled = range[1] - range[0] === length - 1;
    const present = lanes.filter((lane) => lane.kind === "sensor").map((lane) => lane.name);
    const options = card.sensors
      .map(({ name }, k) => !present.includes(name) && html("option", { value: k }, name))
      .filter(Boolean)
      .sort((a, b) => a.text.localeCompare(b.text));
    picker.replaceChildren(html("option", { value: "" }, "Add a sensor"), ...options);
    picker.hidden = !options.length;
  }
  const holder = html("div", { class: "scroll" });
  const whole = html(
    "button",
    { class: "control push", click: () => actions.zoom(0, length - 1) },
    "Zoom out",
  );
  const picker = html("select", {
    class: "control",
    "aria-label": "Add a sensor",
    change: () => redraw([...lanes, sensorLane(card.sensors[picker.value])], range),
  });
  const unfold = html(
    "button",
    {
      class: "control unfold",
      click() {
        const of = (...kinds) => lanes.filter((lane) => kinds.includes(lane.kind));
        redraw([...of("score", "hidden"), ...card.switches.map(switchLane), ...of("sensor")], range);
        unfold.remove();
      },
    },
    `Show ${count(folded.length, "more switch", "more switches")}`,
  );
  redraw(lanes, range);

  const flagged = rank <= report.flagged;
  const faint = (text) => html("p", { class: "faint" }, text);
  return html(
    "article",
    { class: "box card", id: `rank-${rank}` },
    html(
      "div",
      { class: "row" },
      html("h3", {}, `${rank}. `, html("bdi", {}, card.id)),
      report.threshold !== null &&
        html(
          "span",
          { class: `badge ${flagged ? "flagged" : ""}` },
          flagged ? "flagged" : "below the threshold",
        ),
      html(
        "span",
        { class: "faint" },
        `score ${evenly(report.ranking.score)(report.ranking.score[rank - 1])} · ${count(length, "step")}`,
      ),
      whole,
      picker,
      html("a", { class: "faint", href: "#fleet" }, "Ranking"),
    ),
    report.threshold !== null &&
      !card.events &&
      findings.length &&
      faint("No event. These are clues, read off the data."),
    html(
      "ol",
      { class: "findings" },
      findings.map((each, k) => findingItem(card, each, k, actions.zoom)),
    ),
    card.events > findings.length &&
      faint(`These are the ${findings.length} strongest of ${card.events} events.`),
    holder,
    folded.length && unfold,
  );
}
