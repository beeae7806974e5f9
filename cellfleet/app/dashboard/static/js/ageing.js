// The words in which a pack's ageing is told, on its own page and on its fleet's.

import { html } from "./dom.js";
import * as format from "./format.js";
import { badge, unknown } from "./widgets.js";

const wholeCelsius = (value) => (value == null ? null : `${format.number(value)}\u00a0°C`);

export const STRESSES = {
  heat_c: { title: "Heat", meaning: "average temperature", measure: wholeCelsius },
  near_full_share: { title: "Near full", meaning: "of the time above 90\u00a0%", measure: format.percent },
  fast_charging_share: { title: "Fast charging", meaning: "of the charge put in", measure: format.percent },
  cold_charging_share: { title: "Cold charging", meaning: "of the charge, below 5\u00a0°C", measure: format.percent },
  deep_discharge_share: { title: "Run low", meaning: "of days, below 15\u00a0%", measure: format.percent },
};

const WARRANTIES = {
  claim: ["warning", "Claim now"],
  likely: ["warning", "Claim likely"],
  possible: ["info", "Claim possible"],
  unlikely: ["good", "Claim unlikely"],
  expired: ["neutral", "Ended"],
  unknown: ["neutral", "Cannot tell yet"],
};
const UNCHECKED = {
  years: "Its years cannot be checked without a date in service.",
  distance: "Its distance cannot be checked without an odometer and a date in service.",
};

const under = (text) => text && html`<small class="under">${text}</small>`;

export const kilometres = (km) => (km == null ? null : `${format.number(km)}\u00a0km`);
export const years = (amount) => (amount == null ? null : `${format.number(amount, 1)}\u00a0years`);

export function stress({ stresses, high_stresses: high }, name) {
  const shown = STRESSES[name].measure(stresses[name]);
  if (shown == null) return html`<span class="unknown">not seen</span>`;
  return high.includes(name) ? badge("warning", shown) : shown;
}

export function fade(pack) {
  if (pack.fade_per_year == null) return unknown(pack.end_of_life.unknown);
  const range = `${format.finePercent.bare(pack.fade_per_year_low)} to ${format.finePercent(pack.fade_per_year_high)}`;
  return html`${format.finePercent(pack.fade_per_year)} ${pack.faster_than_type && html`<span title="Faster than most packs of its type">${badge("warning", "Fast")}</span>`}${under(range)}`;
}

export function endOfLife({ end_of_life: { reached, unknown: why, at, earliest, latest } }) {
  if (reached) return badge("warning", "Under it now");
  if (why) return html`${unknown(why)}${under(format.sentence(why))}`;
  if (!at) return html`In over 30 years${under(earliest && `Hardly before ${format.month(earliest)}`)}`;
  const range = latest ? `${format.month(earliest)} to ${format.month(latest)}` : `Hardly before ${format.month(earliest)}`;
  return html`${format.month(at)}${under(range)}`;
}

export function warranty({ warranty: terms }) {
  if (!terms) return html`<span class="muted">none entered</span>`;
  const by = terms.ends_by === "distance" ? ", by distance" : "";
  const ends = terms.ends && `${terms.state === "expired" ? "In" : "Until"} ${format.month(terms.ends)}${by}`;
  const chance = terms.state === "possible" && html` <small>${format.percent(terms.probability)} chance</small>`;
  return html`${badge(...WARRANTIES[terms.state])}${chance}${under(ends)}${terms.state !== "expired" && under(UNCHECKED[terms.unchecked])}`;
}
