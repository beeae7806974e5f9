// Alerts as every page lists them, and acknowledging them.

import { get, may, page, send, url } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { action, ask, refresh } from "./shell.js";
import { badge, cellPath, packPath, quoted, when } from "./widgets.js";

const SEVERITIES = ["critical", "warning", "info"];
const MOST_IN_A_CARD = 5;
const OF_A_BATTERY = ["may_not_start", "wrong_battery_type", "battery_swapped"];

function place({ pack, cell, vehicle, kind }, named) {
  const isWhole = cell == null || (cell === 1 && OF_A_BATTERY.includes(kind));
  const cellLink =
    !isWhole && String(cell) !== page.cell && html`<a href="${cellPath(pack, cell)}">cell ${cell}</a>`;
  if (!named) return cellLink && html` · ${cellLink}`;
  const owner = vehicle && !pack.startsWith(vehicle) && `${vehicle}, `;
  return html` · ${owner}<a href="${packPath(pack)}">${pack}</a>${cellLink && html`, ${cellLink}`}`;
}

function entry(alert, named) {
  const { id, severity, ended_at: ended, acknowledgement: seen } = alert;
  const button = seen
    ? html`<button class="small" data-do="unacknowledge" data-id="${id}">Undo</button>`
    : html`<button class="small" data-do="acknowledge" data-id="${id}">Acknowledge</button>`;
  return html`<li data-key="${id}">
    <div class="lead"><p>${badge(severity)}</p></div>
    <div>
      <h3>${alert.title}${place(alert, named)}</h3>
      <p>${format.sentence(alert.message)}</p>
      ${!ended && html`<p class="muted">${format.sentence(alert.advice)}</p>`}
      <small>Began ${when(alert.started_at)}${ended && html` · closed ${when(ended)}`}
        ${seen && html` · acknowledged by <b>${seen.by}</b> ${when(seen.at)}${quoted(seen.note)}`}</small>
    </div>
    ${may("operator") && button}
  </li>`;
}

export const alertList = (alerts, named) =>
  html`<ul class="entries">${alerts.map((alert) => entry(alert, named))}</ul>`;

/** A pack's open alerts, worst first. */
export async function openAlerts(pack) {
  const { items } = await get("/v1/alerts", { pack, open: true, limit: 1000 });
  return items.sort((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));
}

export function showAlertsCard(pack, alerts) {
  const cut = alerts.length > MOST_IN_A_CARD;
  $("#alerts-card").hidden = !alerts.length;
  $("#all-alerts").href = url("/alerts", { pack, show: cut ? "open" : "all" });
  $("#all-alerts").textContent = cut ? `All ${alerts.length} open alerts` : "Earlier alerts";
  render("#alerts", alertList(alerts.slice(0, MOST_IN_A_CARD), false));
}

const acknowledgement = (id) => `/v1/alerts/${id}/acknowledgement`;

action("acknowledge", ({ id }) =>
  ask("#acknowledge", {}, async (values) => {
    await send("PUT", acknowledgement(id), values);
    return "Acknowledged.";
  }),
);
action("unacknowledge", ({ id }) => send("DELETE", acknowledgement(id)).then(refresh));
