// One pack's health figure and its history, its age and warranty, and how it is used.

import { STRESSES, endOfLife, fade, kilometres, stress, warranty, years } from "./ageing.js";
import { get } from "./api.js";
import { axis, colour, draw, level, timeAxis } from "./charts.js";
import { $, html, render } from "./dom.js";
import { forecastTraces } from "./forecast.js";
import * as format from "./format.js";
import { CAPACITY, beliefTraces } from "./history.js";
import { PACK } from "./pack_heading.js";
import { live } from "./shell.js";
import { SIGMAS, facts, figure, folded, meter, notice, table } from "./widgets.js";

const PAST_POINTS = 120;
const TABLE_ROWS = 12;
const HEALTH = { ...CAPACITY, title: "Health" };

function figures(pack) {
  const { soh_c: health, soh_c_sd: sd, full_energy_wh: full, new_energy_wh: whenNew } = pack;
  const energy = format.energy(whenNew ?? full);
  const range = `${format.percent.bare(health - SIGMAS * sd)} to ${format.percent(health + SIGMAS * sd)}`;
  const note = health == null ? format.sentence(pack.soh_c_unknown) : `of what it held when new. Very likely ${range}.`;
  return html`<div class="tile ${health != null && health < pack.soh_limit ? "warning" : "good"}">
      <span>Health</span><strong>${figure(format.percent, health)}</strong>${meter(health)}<small>${note}</small>
    </div>
    ${facts([
      full != null && ["Usable when full", html`${energy(full)}${whenNew != null && html`<small class="under">${energy(whenNew)} when new</small>`}`],
      health != null && [`Reaches ${format.percent(pack.soh_limit)}`, endOfLife(pack)],
    ])}`;
}

function drawHistory(pack, past, curve) {
  const [pastBand, pastLine] = beliefTraces(past, HEALTH);
  const limit = 100 * pack.soh_limit;
  const edges = [...pastBand.y.filter((y) => y != null), ...curve.map(({ high }) => 100 * high), limit];
  const range = [Math.min(...edges) - 5, Math.max(...edges, 100) + 2];
  const layout = { xaxis: timeAxis({ hoverformat: "%-d %b %Y" }), yaxis: axis({ ticksuffix: " %", range }), shapes: [level(limit)] };
  const traces = [pastBand, { ...pastLine, name: "So far", showlegend: curve.length > 0 }, ...(curve.length ? forecastTraces(curve) : [])];
  if (pack.full_energy_wh != null) {
    // The same line read in kWh: an axis is drawn only if a trace names it.
    const { unit, scale } = format.energy(pack.new_energy_wh ?? pack.full_energy_wh);
    const perPoint = (scale * pack.full_energy_wh) / (100 * pack.soh_c);
    const energyRange = range.map((points) => points * perPoint);
    layout.yaxis2 = axis({ overlaying: "y", side: "right", showgrid: false, tickmode: "auto", ticksuffix: ` ${unit}`, range: energyRange });
    layout.margin = { l: 46, r: 62, t: 24, b: 42 };
    const y = pastLine.y.map((points) => points && points * perPoint);
    const hovertemplate = `Usable %{y:.1f} ${unit}<extra></extra>`;
    traces.push({ x: pastLine.x, y, yaxis: "y2", mode: "lines", line: { width: 0, color: colour("accent") }, showlegend: false, hovertemplate });
  }
  return draw($("#overall-history"), traces, layout);
}

function historyTable(past) {
  const step = Math.ceil(past.length / TABLE_ROWS);
  const columns = [
    ["Time", ({ time }) => format.moment(time)],
    ["Health", (then) => figure(format.finePercent, then.soh_c, then.soh_c_sd)],
    ["Usable when full", ({ full_energy_wh: wh }) => figure(format.energy(wh), wh)],
  ];
  return folded("As a table", table(columns, past.toReversed().filter((_, row) => row % step === 0), { look: "" }));
}

function basis({ by_history: own, by_age: age, siblings }) {
  const sources = [own && "its own history", age && "what it has lost since new", siblings > 0 && `${format.count(siblings, "other pack")} of its type`].filter(Boolean);
  return sources.length > 0 && html`<small>The forecast comes from ${new Intl.ListFormat("en-GB").format(sources)}. It assumes that its work stays the same.</small>`;
}

const service = (pack) => [
  facts([
    ["Age", years(pack.age_years) ?? html`<span class="muted">no date entered</span>`],
    ["Odometer", kilometres(pack.odometer_km) ?? html`<span class="muted">none entered</span>`],
    ["Health lost a year", fade(pack)],
    [pack.warranty ? `Warranty of ${format.percent(pack.warranty.soh)} health` : "Warranty", warranty(pack)],
  ]),
  basis(pack.end_of_life),
];

function habits(pack) {
  const columns = [
    ["Habit", ([, { title, meaning }]) => html`${title}<small class="under">${meaning}</small>`, "head"],
    ["This pack", ([name]) => stress(pack, name)],
    ["Fleet", ([name, { measure }]) => measure(pack.usual_stresses[name])],
  ];
  return [html`<div>${table(columns, Object.entries(STRESSES), { look: "" })}</div>`, pack.advice.map((advice) => notice("info", advice))];
}

export function watchAgeing() {
  let asOf;
  const reload = live(async () => {
    const [pack, { items }] = await Promise.all([get(`${PACK}/ageing`), get(`${PACK}/history`, { points: PAST_POINTS })]);
    const past = items.filter(({ soh_c: health }) => health != null);
    const isDrawn = pack.soh_c != null && past.length > 1;
    asOf = pack.as_of;
    // A 12 V battery's tiles already say why its capacity is unknown.
    $("#overall").hidden = !asOf || (pack.chemistry === "lead-acid" && pack.soh_c == null);
    $("#overall-history").hidden = !isDrawn;
    $("#overall-span").hidden = !isDrawn || !pack.curve.length;
    render("#overall-figures", figures(pack));
    render("#overall-note", isDrawn ? "The band is the likely range. While it narrows, the line is still settling." : "Its history is drawn here once its health is known.");
    render("#overall-table", isDrawn && historyTable(past));
    render("#service", service(pack));
    if ($("#habits")) render("#habits", habits(pack));
    if (isDrawn) await drawHistory(pack, past, $("#overall-span").elements.span.value ? pack.curve : []);
  }, 30);
  $("#overall-span").onchange = reload;
  // A page that has just got its first estimates should not wait for the next round.
  return () => asOf === null && reload();
}
