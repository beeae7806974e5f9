// How sure a pack's health is: what it rests on, and what would narrow its range.

import { get } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK } from "./pack_heading.js";
import { live } from "./shell.js";
import { badge, facts, figure, notice, typePath, when } from "./widgets.js";

const CAUSES = { lithium: "Lithium used up", cathode: "Positive plates worn", anode: "Negative plates worn" };
const LIKELY = 0.05;

function verdict({ soh_c: share, soh_c_low: low, soh_c_high: high, unknown }) {
  if (share == null) return html`<p>${format.sentence(unknown)}</p>`;
  const range = html`between <b>${format.percent(low)}</b> and <b>${format.percent(high)}</b>`;
  return unknown && html`<p>Too early to say: ${unknown}. So far, any health ${range} would fit.</p>`;
}

const done = (time) => (time ? html`${badge("good", "Done")} ${when(time)}` : badge("neutral", "Not yet"));

function basis({ model }, fleet) {
  const odds = Object.entries(model.probabilities ?? {}).filter(([name, p]) => name === model.chemistry || p >= LIKELY);
  const found = odds.map(([name, p]) => `${format.chemistry(name)} ${format.percent(Math.min(p, 0.99))}`).join(", ");
  const kinds = { "built-in": "A general one for its chemistry", learned: `Learned from its type, version ${model.type_version}` };
  return [
    model.chosen_by === "data" && found && ["Chemistry, as the data suggests", found],
    ["Cell model", kinds[model.kind] ?? "Uploaded"],
    ["Learns from", model.type ? html`<a href="${typePath(fleet, model.type)}">${model.type}</a>` : "No type is set"],
  ];
}

function card(health, fleet) {
  const { full_soc: full, causes } = health;
  const stopsShort = full != null && full < 0.985;
  return html`${verdict(health)}
    ${health.remedy && notice("info", html`<b>To make it surer:</b> ${health.remedy}`)}
    <div class="halves">
      ${facts([
        ["The average cell holds", !health.unknown || health.soh_c == null ? figure(format.ampHours, health.capacity_ah, health.capacity_sd_ah) : null],
        stopsShort && ["The vehicle stops charging at", `${format.percent(full)} (${format.batteryVolts(health.full_voltage_v)} a cell)`],
        stopsShort && !health.unknown && ["So it can use", format.ampHours(health.usable_capacity_ah)],
        ["Has been below 20 %", done(health.went_low_at)],
        ["Has been charged to full", done(health.was_full_at)],
        ...causes.map(({ cause, lost, lost_sd: sd }) => [CAUSES[cause], figure(format.percent, lost, sd)]),
      ])}
      ${facts([
        ["Worked out from", `${format.count(health.swings, "charge or drive", "charges and drives")}`],
        health.tests > 0 && ["And from", format.count(health.tests, "bench test")],
        ...basis(health, fleet),
      ])}
    </div>`;
}

/** The report costs the server a short replay, so it is not asked for often. */
export function watchHealth(fleet) {
  live(async () => {
    // While the pack's state is rebuilt there is no report, and the heading says why.
    const health = await get(`${PACK}/health`).catch((error) => {
      // A pack can turn out to be lead-acid while its page is open.
      if (error.status === 422) location.reload();
      else if (error.status !== 503) throw error;
    });
    if (health) render("#health", card(health, fleet));
  }, 15);
}

/** A cell's capacity against its pack's typical cell, which is far better known than either. */
export const againstPack = ({ relative_capacity: share, relative_capacity_sd: sd }) =>
  figure(format.finePercent, share, sd);
