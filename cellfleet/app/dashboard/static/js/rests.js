// One cell's newest rests.

import { get } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK } from "./pack_heading.js";
import { live } from "./shell.js";
import { empty, figure, table } from "./widgets.js";

const MOST_RESTS = 30;

const COLUMNS = [
  ["Began", (rest) => html`${format.moment(rest.started_at)}${rest.began_in_gap && html` <small>or later</small>`}`],
  ["Rested", (rest) => format.duration(rest.rested_s)],
  ["Last reading", ({ cells: [cell] }) => figure(format.volts, cell?.voltage_v, null, "no valid reading")],
  ["Settles at", ({ cells: [cell] }) => figure(format.volts, cell?.ocv_v, cell?.ocv_sd_v, "too few readings")],
  ["Temperature", (rest) => figure(format.celsius, rest.temperature_c, null, "no valid reading")],
];

export function showRests(cell) {
  live(async () => {
    const { items } = await get(`${PACK}/rests`, { cell, limit: MOST_RESTS });
    render("#rests", items.length ? table(COLUMNS, items, { look: "", tall: true }) : empty("No rest of ten minutes has been seen"));
  }, 30);
}
