// One cell's newest rests, since it was put in its present place.

import { get } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK } from "./pack_heading.js";
import { empty, figure, table } from "./widgets.js";

const MOST_RESTS = 30;

const COLUMNS = [
  ["Began", (rest) => html`${format.moment(rest.started_at)}${rest.began_in_gap && html` <small>or later</small>`}`],
  ["Rested", (rest) => format.duration(rest.rested_s)],
  ["Last reading", ({ cells: [cell] }) => figure(format.volts, cell?.voltage_v, null, "no valid reading")],
  ["Settles at", ({ cells: [cell] }) => figure(format.volts, cell?.ocv_v, cell?.ocv_sd_v, "too few readings")],
  ["Temperature", (rest) => figure(format.celsius, rest.temperature_c, null, "no valid reading")],
];

export async function showRests({ cell, placements }) {
  const { items } = await get(`${PACK}/rests`, { cell, from: placements.at(-1).from, limit: MOST_RESTS });
  const none = empty("No rest of ten minutes has been seen");
  render("#rests", items.length ? table(COLUMNS, items, { look: "", tall: true }) : none);
}
