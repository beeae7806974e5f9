// What the vehicle says of itself, beside our estimates. The card stays hidden if it says nothing.

import { get } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK } from "./pack_heading.js";
import { live } from "./shell.js";
import { badge, figure, table, when } from "./widgets.js";

const compared = (name, gauge) =>
  gauge && {
    name,
    time: gauge.time,
    told: format.percent(gauge.vehicle),
    ours: figure(format.percent, gauge.ours, gauge.ours_sd, "there is too little data to compare"),
    verdict: gauge.drifts != null && (gauge.drifts ? badge("warning", "Far apart") : badge("good", "They agree")),
  };

const alone = (name, gauge, measure) => gauge && { name, time: gauge.time, told: measure(gauge.value) };

const COLUMNS = [
  ["Figure", ({ name }) => name, "head"],
  ["The vehicle says", ({ told }) => told],
  ["We estimate", ({ ours }) => ours],
  ["Verdict", ({ verdict }) => verdict],
  ["Told", ({ time }) => when(time)],
];

live(async () => {
  const gauges = await get(`${PACK}/vehicle-gauges`);
  const rows = [
    compared("Charge", gauges.soc),
    compared("Health", gauges.soh),
    alone("Capacity", gauges.capacity_ah, format.ampHours),
    alone("Odometer", gauges.odometer_km, (km) => `${format.number(km)} km`),
  ].filter(Boolean);
  $("#gauges").hidden = !rows.length;
  render(
    "#gauges",
    rows.length > 0 &&
      html`<header><div><h2>What the vehicle says of itself</h2>
        <p>None of this feeds our estimates. Makers hide some charge at each end, so a few points of difference are usual.</p></div></header>
      ${table(COLUMNS, rows)}`,
  );
}, 15);
