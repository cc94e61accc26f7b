// The page, from the contents that it carries.

const SCORE_MEANINGS = new Map(
  Object.entries({
    surprise:
      "how far the switches and sensors depart from what is usual in the fleet, over short and long spans",
    kl: "how unevenly each step moves the model's belief about its hidden phase",
    ll: "how unevenly likely the steps are under the model",
    var: "how unevenly well one linear model predicts the sensors; it ignores the switches",
    smm: "how unevenly likely the switches' changes and timings are; it ignores the sensors",
    mkad: "how unlike the fleet a recording is as a whole; it scores no single steps",
  }),
);

function verdict({ threshold, flagged }) {
  if (threshold === null) {
    return "This score sets no threshold: a high rank says where to look first, not that something went wrong.";
  }
  const above = `above the threshold of ${figure(Number(threshold))}`;
  if (!flagged) return `Nothing is flagged: no score is ${above}.`;
  return html("b", {}, `${count(flagged, "recording is", "recordings are")} flagged, ${above}.`);
}

function summary(report) {
  const steps = report.ranking.steps.reduce((sum, each) => sum + each, 0);
  const facts = [
    count(report.ranking.id.length, "recording"),
    count(steps, "step"),
    count(report.sensors.length, "sensor"),
    count(report.switches.length, "switch", "switches"),
    report.skipped && `${figure(report.skipped)} skipped`,
  ];
  const meaning = SCORE_MEANINGS.get(report.method);
  return html(
    "header",
    {},
    html("h1", {}, report.title),
    html("p", { class: "faint" }, facts.filter(Boolean).join(" · ")),
    html(
      "p",
      {},
      "Ranked by the ",
      html("code", {}, report.method),
      ` score${meaning ? `: ${meaning}` : ""}.`,
    ),
    html("p", {}, verdict(report)),
    report.caveats.map((caveat) => html("p", { class: "caveat" }, caveat)),
  );
}

function howRead(report) {
  const lines = [
    `Sensors: ${report.sensors.join(", ") || "none"}`,
    `Switches: ${report.switches.join(", ") || "none"}`,
    ...report.notes,
    report.unlisted && `And ${figure(report.unlisted)} more.`,
  ];
  return html(
    "details",
    { class: "box" },
    html(
      "summary",
      {},
      "How the recordings were read",
      report.notes.length && ` (${count(report.notes.length + report.unlisted, "note")})`,
    ),
    html(
      "ul",
      {},
      lines.map((line) => line && html("li", {}, line)),
    ),
  );
}

function page(report) {
  const key = [
    report.threshold === null &&
      "This score names no events, so the sentences are clues, read off the data.",
    "Point at a chart to read it; drag across it, or press a number, to zoom in. Names in red are those in the sentences.",
    report.switches.length && "A switch without labels is blue when it is 1.",
    report.band && `The grey band: ${report.band}.`,
  ];
  return [
    summary(report),
    html(
      "div",
      { id: "fleet" },
      html("section", { class: "box" }, html("h2", {}, "The fleet's scores"), distribution(report)),
      html("section", { class: "box", id: "ranking" }, ranking(report)),
    ),
    howRead(report),
    report.cards.length && [
      html(
        "h2",
        {},
        report.cards.length > 1
          ? `The ${report.cards.length} most anomalous`
          : "The most anomalous",
      ),
      html("p", { class: "faint" }, key.filter(Boolean).join(" ")),
    ],
    report.cards.map((card) => recordingCard(report, card)),
    html("p", { class: "faint" }, `Made by dbnkit ${report.version}.`),
  ];
}

const contents = JSON.parse(document.getElementById("contents").textContent);
document.title = contents.title;
build(document.body, {}, page(contents));
