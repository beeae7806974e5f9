// Bench tests: listing a cell's, adding one and taking one back.

import { Problem, call, get, may, page, send, url } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { action, ask, confirmFirst } from "./shell.js";
import { SIGMAS, figure, quoted } from "./widgets.js";

let shownOwner;

export const sendFile = (path, file) =>
  call(path, {
    method: "POST",
    headers: { "Content-Type": "application/octet-stream", "X-CSRF-Token": page.csrf },
    body: file,
  });

/** Small cells need another decimal. */
export function ampHours(ah, sd) {
  const digits = ah < 10 ? 2 : 1;
  const margin = sd != null && html` <small>±\u00a0${format.number(Math.max(SIGMAS * sd, 10 ** -digits), digits)}</small>`;
  return ah == null ? figure(format.ampHours, null) : html`${format.number(ah, digits)}\u00a0Ah${margin}`;
}

/** How far the estimate that stood before a test was from it. */
export function miss({ estimated_ah: estimated, capacity_ah: measured }) {
  const share = estimated / measured - 1;
  return Math.abs(share) < 0.0005 ? "spot on" : `${format.finePercent(Math.abs(share))} too ${share > 0 ? "high" : "low"}`;
}

export const otherFindings = ({ resistance_ohm: ohm, self_discharge_per_month: leak, inspection }) =>
  [
    ohm != null && format.milliohms(ohm),
    leak != null && `loses ${format.finePercent(leak)} a month`,
    inspection && `inspection ${inspection}`,
  ]
    .filter(Boolean)
    .join(" · ");

export const removeButton = ({ pack, id }) =>
  may("operator") && html`<button class="small" data-do="untest" data-pack="${pack}" data-id="${id}">Remove</button>`;

const entry = (test) => html`<li><div>
  <p><b>${ampHours(test.capacity_ah)}</b>${test.module && ` for all of module ${test.module}`}</p>
  ${otherFindings(test) && html`<small>${otherFindings(test)}</small>`}
  ${
    test.estimated_ah != null &&
    html`<small>cellfleet had estimated ${ampHours(test.estimated_ah, test.estimated_sd_ah)}: ${miss(test)}</small>`
  }
  <small>${format.moment(test.time)}, by ${test.recorded_by}${quoted(test.note)}</small>
</div>${removeButton(test)}</li>`;

/** `owner` is the API's path of a physical cell, or of a pack that is tested as a whole. */
export async function showTests(owner) {
  shownOwner = owner;
  const { items } = await get(`${owner}/tests`);
  render("#tests", [
    items.length
      ? html`<ul class="entries">${items.map(entry)}</ul>`
      : html`<p class="muted">One measured capacity narrows the answer for its pack, and for all packs of its type.</p>`,
    may("operator") && html`<p><button data-do="test">Record a test</button></p>`,
  ]);
}

async function record(owner, { log, was_full: wasFull, time, resistance_mohm: milliohms, ...values }) {
  const typed = { ...values, time: time && new Date(time), resistance_ohm: milliohms && milliohms / 1000 };
  const given = Object.entries(typed).filter(([, value]) => value != null && value !== false);
  if (!log) {
    if (values.capacity_ah == null) throw new Problem(422, "give the capacity that was measured");
    await send("POST", `${owner}/tests`, Object.fromEntries(given));
    return "Recorded.";
  }
  if (given.some(([name]) => name !== "whole_module")) {
    throw new Problem(422, "a log is recorded by itself: leave the other fields empty, or take the file away");
  }
  const query = { whole_module: values.whole_module, was_full: wasFull };
  const { items } = await sendFile(url(`${owner}/test-logs`, query), log);
  return items.length ? `Recorded: ${items[0].capacity_ah.toPrecision(3)} Ah.` : "That test was recorded already.";
}

action("test", ({ owner = shownOwner, title }) => ask("#test", { title }, (values) => record(owner, values)));

action("untest", ({ pack, id }) =>
  confirmFirst("Remove this test?", "Grades and estimates are made again without it.", async () => {
    await send("DELETE", `/v1/packs/${pack}/tests/${id}`);
  }),
);
