import { showAlertsCard } from "../alerts.js";
import { get, page } from "../api.js";
import { axis, colour, draw, line, localTime, timeAxis } from "../charts.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { showHistory } from "../history.js";
import { showIdentity } from "../identity.js";
import { watchAgeing } from "../pack_ageing.js";
import { PACK, loadHeading, packId, showIfEstimated } from "../pack_heading.js";
import { watchQuality } from "../quality.js";
import { showRests } from "../rests.js";
import { live } from "../shell.js";
import "../vehicle_gauges.js";
import { badge, empty, figure, notice, table, tile, unknown } from "../widgets.js";

const MOST_CRANKS = 300;
const ANSWERS = {
  yes: ["good", "Yes"],
  doubtful: ["warning", "Doubtful"],
  no: ["critical", "No"],
  unknown: ["neutral", "Unknown"],
};

const cell = Number(page.cell);

// The voltage that a crank must stay above. It is known once the battery has estimates.
let neededV;

function tiles(state, start) {
  const [tone, answer] = ANSWERS[start.answer];
  return [
    tile({
      label: `Will it start at ${format.number(start.temperature_c)} °C?`,
      tone,
      value: start.answer === "unknown" ? unknown() : html`<span class="toned">${answer}</span>`,
      note: format.sentence(start.reason),
    }),
    tile({
      label: "Charge",
      tone: "info",
      value: figure(format.percent, state.soc, state.soc_sd),
      share: state.soc,
      note: [
        state.ocv_v != null && `${format.batteryVolts(state.ocv_v)} at rest`,
        state.estimated_by === "vehicle" && " · estimated on board",
      ],
    }),
    tile({
      label: "Capacity",
      value: figure(format.percent, state.soh_c, state.soh_c_sd),
      share: state.soh_c,
      note: [
        state.capacity_ah != null && html`${figure(format.ampHours, state.capacity_ah, state.capacity_sd_ah)} `,
        format.sentence(state.soh_c_unknown),
        state.soh_c == null &&
          state.soh_r != null &&
          html` Its resistance suggests ${figure(format.percent, state.soh_dcr, state.soh_dcr_sd)}.`,
      ],
    }),
    tile({
      label: "Resistance when starting",
      value: figure(format.milliohms, state.resistance_ohm, state.resistance_sd_ohm),
      note:
        format.sentence(state.soh_r_unknown) ??
        html`${figure(format.percent, state.soh_r, state.soh_r_sd)} of a new battery's`,
    }),
  ];
}

const outlook = ({ answer, reason, probability }) => html`
  <p class="row">${badge(...ANSWERS[answer])}
    ${probability != null && `${format.percent(probability)} chance of starting`}</p>
  <p>${format.sentence(reason)}</p>`;

function batteryType({ type, unknown: why, wrong_type: wrong, swapped_at: swapped, warning, captures, since }) {
  const verdict = type ? badge(wrong ? "warning" : "good", format.capital(type)) : html`${unknown()}: ${why}.`;
  const swap = `It seems to have been swapped by ${format.moment(swapped)}. If so, record the replacement.`;
  return html`<p>${verdict}</p>
    ${wrong && html`<p>This vehicle stops its engine at lights, and needs a start-stop battery.</p>`}
    ${swapped && html`<p>${swap}</p>`}
    ${warning && notice("info", format.sentence(warning))}
    ${captures > 0 && html`<small>From ${format.count(captures, "recording")} since ${format.moment(since)}.</small>`}`;
}

const CRANKS = [
  ["Time", ({ time }) => format.moment(time)],
  [
    "Dipped to",
    (crank) => [figure(format.batteryVolts, crank.lowest_v), !crank.inrush_seen && html` <small>or lower</small>`],
  ],
  ["Predicted", (crank) => figure(format.batteryVolts, crank.predicted_lowest_v)],
  ["Peak current", (crank) => figure(format.amps, crank.peak_current_a)],
  ["Resistance", (crank) => figure(format.milliohms, crank.dcr_ohm)],
  ["Temperature", (crank) => figure(format.celsius, crank.temperature_c)],
];

async function showCranks(cranks) {
  $("#cranks").hidden = !cranks.length;
  if (!cranks.length) return render("#cranks-table", empty("No engine start has been seen"));
  render(
    "#cranks-table",
    html`<details><summary>As a table</summary>${table(CRANKS, cranks, { look: "", tall: true })}</details>`,
  );
  const x = cranks.map(({ time }) => localTime(time));
  const trace = (name, field, tone, more) =>
    line(
      x,
      cranks.map((crank) => crank[field]),
      tone,
      { name, showlegend: true, hovertemplate: "%{y:.2f} V", ...more },
    );
  const needed = {
    name: "Needed",
    showlegend: true,
    hoverinfo: "skip",
    line: { color: colour("critical"), width: 1, dash: "dot" },
  };
  await draw(
    $("#cranks"),
    [
      trace("Predicted", "predicted_lowest_v", "edge"),
      trace("Measured", "lowest_v", "accent", { mode: "markers", marker: { size: 5, color: colour("accent") } }),
      line([x[0], x.at(-1)], [neededV, neededV], "critical", needed),
    ],
    { xaxis: timeAxis(), yaxis: axis({ ticksuffix: " V" }) },
  );
}

const reloadDetails = live(async () => {
  if (!neededV) return;
  const [cranks, type] = await Promise.all([
    get(`${PACK}/cranks`, { limit: MOST_CRANKS }),
    get(`${PACK}/battery-type`, { cell }),
    showIdentity(cell).then((battery) => battery && showRests(battery)),
  ]);
  render("#type", batteryType(type));
  await showCranks(cranks.items.filter((crank) => crank.cell === cell));
}, 30);

const catchUpAgeing = watchAgeing();
const reload = live(async () => {
  const [{ alerts }, state] = await Promise.all([loadHeading(), get(`${PACK}/cells/${cell}`)]);
  showAlertsCard(packId, alerts);
  if (!showIfEstimated(state != null)) return;
  catchUpAgeing();
  const temperature = $("#weather").elements.temperature_c;
  const [start, cold] = await Promise.all([
    get(`${PACK}/will-it-start`, { cell }),
    temperature.validity.valid && get(`${PACK}/will-it-start`, { cell, temperature_c: temperature.value }),
  ]);
  if (!neededV) reloadDetails();
  neededV = start.needed_v;
  render("#tiles", tiles(state, start));
  render(
    "#outlook",
    cold
      ? outlook(cold)
      : html`<p class="muted">Give a temperature from ${temperature.min} to ${temperature.max} °C.</p>`,
  );
}, 10);

$("#weather").oninput = reload;
$("#weather").onsubmit = (event) => event.preventDefault();
showHistory(`${PACK}/cells/${cell}`);
watchQuality();
