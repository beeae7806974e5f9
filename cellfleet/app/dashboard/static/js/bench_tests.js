// A cell's bench tests: listing them, adding one and taking one back.

import { get, may, send } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { action, ask, confirmFirst } from "./shell.js";
import { facts } from "./widgets.js";

let path;

/** `owner` is the API's path of a physical cell, or of a pack that is tested as a whole. */
export async function showTests(owner) {
  path = `${owner}/tests`;
  const { items } = await get(path);
  const undo = ({ pack, id }) =>
    may("operator") && html`<button class="small" data-do="untest" data-pack="${pack}" data-id="${id}">Remove</button>`;
  render("#tests", [
    items.length
      ? facts(items.map((test) => [format.moment(test.time), html`${format.ampHours(test.capacity_ah)} ${undo(test)}`]))
      : html`<p class="muted">One measured capacity narrows the answer for this pack, and for all of its type.</p>`,
    may("operator") && html`<p><button data-do="test">Record a test</button></p>`,
  ]);
}

action("test", () =>
  ask("#test", {}, async ({ time, ...values }) => {
    await send("POST", path, { ...values, time: time && new Date(time) });
    return "Recorded.";
  }),
);

action("untest", ({ pack, id }) =>
  confirmFirst("Remove this test?", "The pack is recomputed without it.", async () => {
    await send("DELETE", `/v1/packs/${pack}/tests/${id}`);
  }),
);
