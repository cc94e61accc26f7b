// The fleet at a glance: the distribution of its scores, and the ranking.

const PAGE_ROWS = 10;

// A linear axis; or, for a long tail, one that is logarithmic away from zero.
function scoreAxis(finite, threshold, from, to) {
  const ends = [finite[0], finite.at(-1), threshold ?? NaN].filter(Number.isFinite);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const typical = finite.map(Math.abs).sort((a, b) => a - b)[Math.floor(0.6 * finite.length)];
  if (!(typical > 0 && high > (low > 0 ? 30 : 100) * typical)) {
    return { x: linear(low, high, from, to), marks: ticks(low, high, 6), name: "score" };
  }
  const bend = low > 0 ? Math.log : (value) => Math.asinh(value / typical);
  const place = linear(bend(low), bend(high), from, to);
  const x = (value) => place(bend(value));
  const marks = low > 0 ? [] : [0];
  for (let power = Math.ceil(Math.log10(low > 0 ? low : typical)); 10 ** power <= high; power++) {
    if (!marks.length || x(10 ** power) - x(marks.at(-1)) > 64) marks.push(10 ** power);
  }
  return { x, marks, name: "score (logarithmic)" };
}

function distribution(report) {
  const [left, right, top, floor, bins] = [48, 440, 18, 240, 40];
  const scores = report.ranking.score.map(Number);
  const finite = scores.filter(Number.isFinite);
  const infinite = scores.length - finite.length;
  const note =
    infinite && html("p", { class: "faint" }, `Not drawn: ${count(infinite, "infinite score")}.`);
  if (!finite.length) return [note];

  const threshold = report.threshold === null ? null : Number(report.threshold);
  const width = (right - left) / bins;
  const { x, marks, name } = scoreAxis(finite, threshold, left + width / 2, right - width / 2);
  const bars = Array.from({ length: bins }, () => ({ all: 0, flagged: 0 }));
  scores.forEach((score, row) => {
    if (!Number.isFinite(score)) return;
    const bar = bars[clamp(Math.floor((x(score) - left) / width), 0, bins - 1)];
    bar.all += 1;
    bar.flagged += row < report.flagged;
  });
  // Heights grow as the square root, so that a lone recording shows beside thousands.
  const tallest = Math.max(...bars.map((bar) => bar.all));
  const y = (n) => floor - Math.max(Math.sqrt(n / tallest) * (floor - top), n && 2);
  const block = (bin, n, kind) =>
    n &&
    svg(
      "rect",
      { class: kind, x: left + bin * width, y: y(n), width: width - 1, height: floor - y(n) },
      svg("title", {}, count(n, "recording")),
    );
  const drawn = report.cards.filter((card) => Number.isFinite(scores[card.rank - 1])).reverse();

  const chart = svg(
    "svg",
    {
      id: "distribution",
      viewBox: "0 0 460 296",
      role: "img",
      "aria-label": "Histogram of the scores",
    },
    ticks(0, tallest, 5, 1).map((n) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(n), y2: y(n) }),
      label(left - 6, y(n) + 4, "end", figure(n)),
    ]),
    bars.map((bar, bin) => [block(bin, bar.all, "bar"), block(bin, bar.flagged, "bar flagged")]),
    Number.isFinite(threshold) && [
      svg("line", {
        class: "threshold",
        x1: x(threshold),
        x2: x(threshold),
        y1: top - 4,
        y2: floor,
      }),
      label(clamp(x(threshold), left + 30, right - 20), top - 8, "middle", "threshold", "named"),
    ],
    drawn.map(({ rank, id }) =>
      svg(
        "a",
        { href: `#rank-${rank}` },
        svg("title", {}, `${rank}. ${id}`),
        svg("rect", {
          class: rank <= report.flagged ? "tick flagged" : "tick",
          x: x(scores[rank - 1]) - 1,
          y: floor + 4,
          width: 2,
          height: 10,
        }),
      ),
    ),
    marks.map((mark) => label(x(mark), floor + 30, "middle", figure(mark))),
    label((left + right) / 2, floor + 50, "middle", name),
  );
  const key = "Recordings, on a square-root scale. Ticks lead to charts.";
  return [chart, html("p", { class: "faint" }, key), note];
}

function ranking(report) {
  const columns = { rank: report.ranking.id.map((_, row) => row + 1), ...report.ranking };
  const isNumber = (cell) => typeof cell !== "string" || /^-?Infinity$/.test(cell);
  const isText = Object.fromEntries(
    Object.entries(columns).map(([name, cells]) => [name, name === "id" || !cells.every(isNumber)]),
  );
  const names = Object.keys(columns);
  const formats = Object.fromEntries(names.map((name) => [name, evenly(columns[name])]));
  const drawn = new Set(report.cards.map((card) => card.rank));
  const collator = new Intl.Collator("en", { numeric: true });
  const state = { by: "rank", sign: 1, query: "", page: 0, rows: [] };

  function arrange(changes) {
    const { by, sign, query } = Object.assign(state, changes);
    const cells = columns[by];
    const compare = isText[by] ? collator.compare : (a, b) => Number(a) - Number(b) || 0;
    const blank = (row) => cells[row] === null;
    state.rows = [...columns.id.keys()]
      .filter((row) => columns.id[row].toLowerCase().includes(query))
      .sort((a, b) => blank(a) - blank(b) || sign * compare(cells[a], cells[b]));
    heads.forEach((head, k) => {
      head.setAttribute(
        "aria-sort",
        names[k] !== by ? "none" : sign > 0 ? "ascending" : "descending",
      );
    });
    turn(0);
  }

  function cell(name, row) {
    const value = columns[name][row];
    if (value === null) return html("td");
    if (!isText[name]) return html("td", {}, formats[name](value));
    const linked = name === "id" && drawn.has(row + 1);
    const content = linked ? html("a", { href: `#rank-${row + 1}` }, value) : value;
    return html("td", { class: "text", title: value }, content);
  }

  function turn(page) {
    state.page = page;
    const [first, total] = [page * PAGE_ROWS, state.rows.length];
    const rows = state.rows.slice(first, first + PAGE_ROWS);
    body.replaceChildren(
      ...rows.map((row) =>
        html(
          "tr",
          { class: row < report.flagged && "flagged" },
          names.map((name) => cell(name, row)),
        ),
      ),
    );
    const last = first + rows.length;
    place.textContent = total
      ? `${figure(first + 1)} to ${figure(last)} of ${figure(total)}`
      : "No id matches";
    [back.disabled, next.disabled] = [page === 0, last >= total];
  }

  const heads = names.map((name) => {
    const firstSign = isText[name] || name === "rank" ? 1 : -1;
    const click = () => arrange({ by: name, sign: state.by === name ? -state.sign : firstSign });
    return html(
      "th",
      { class: isText[name] && "text" },
      html("button", { click }, name.replaceAll("_", " ")),
    );
  });
  const body = html("tbody");
  const place = html("span", { class: "faint" });
  const back = html(
    "button",
    { class: "control push", click: () => turn(state.page - 1) },
    "Previous",
  );
  const next = html("button", { class: "control", click: () => turn(state.page + 1) }, "Next");
  const search = html("input", {
    class: "control push",
    type: "search",
    placeholder: "Find an id",
    "aria-label": "Find an id",
    input: () => arrange({ query: search.value.trim().toLowerCase() }),
  });
  arrange({});
  return [
    html("div", { class: "row" }, html("h2", {}, "Ranking"), search),
    html(
      "div",
      { class: "scroll" },
      html("table", {}, html("thead", {}, html("tr", {}, heads)), body),
    ),
    html("div", { class: "row" }, place, back, next),
  ];
}
