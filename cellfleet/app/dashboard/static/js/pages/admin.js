import { get, getAll, send } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { action, ask, confirmFirst, live, refresh, toast } from "../shell.js";
import { badge, empty, notice, secret, table, when } from "../widgets.js";

const DELIVERY_TONES = { delivered: "good", pending: "warning", failed: "critical" };

const reach = ({ fleets }) => fleets?.join(", ") ?? "All";
const fleetsIn = (text) => text?.split(/[\s,]+/).filter(Boolean) ?? $("#keys").dataset.scope?.split(" ");
const shownOnce = (what, text) => [notice("warning", `Copy ${what} now. It is not shown again.`), secret(text)];

const KEYS = [
  ["Name", ({ name }) => name, "head"],
  ["State", ({ revoked_at: revoked }) => (revoked ? badge("neutral", "Revoked") : badge("good", "Active")), "status"],
  ["Role", ({ role }) => format.capital(role)],
  ["Fleets", reach, "brief"],
  ["Created", ({ created_at: created }) => when(created)],
  [
    "Actions",
    ({ id, name, revoked_at: revoked }) =>
      !revoked &&
      html`<div class="row">
        <button class="small danger" data-do="revoke" data-id="${id}" data-name="${name}">Revoke</button></div>`,
    "actions",
  ],
];

const lastDelivery = ({ last, pending }) =>
  last
    ? html`${badge(DELIVERY_TONES[last.state], format.capital(last.state))}
      <small>${when(last.attempted_at ?? last.created_at)}</small>
      <small class="under">${format.sentence(last.error)}
        ${pending > 1 && `${format.number(pending)} are waiting.`}</small>`
    : html`<span class="muted">Nothing sent yet</span>`;

const WEBHOOKS = [
  ["Address", ({ name, url }) => html`${name ?? url}<small class="under">${name && url}</small>`, "head"],
  ["Sends", ({ min_severity: least }) => `${format.capital(least)}${least === "critical" ? "" : " and up"}`],
  ["Fleets", reach, "brief"],
  ["Last delivery", lastDelivery, "words"],
  [
    "Actions",
    ({ id, last }) => html`<div class="row">
    ${last?.error && html`<button class="small" data-do="resend" data-id="${id}">Send again</button>`}
    <button class="small" data-do="test" data-id="${id}">Test</button>
    <button class="small danger" data-do="delete" data-id="${id}">Delete</button></div>`,
    "actions",
  ],
];

live(async () => {
  const [keys, webhooks] = await Promise.all([getAll("/v1/keys"), getAll("/v1/webhooks")]);
  for (const webhook of webhooks)
    [webhook.last] = (await get(`/v1/webhooks/${webhook.id}/deliveries`, { limit: 1 })).items;
  keys.sort((a, b) => Boolean(a.revoked_at) - Boolean(b.revoked_at) || a.name.localeCompare(b.name));
  const key = ({ id }) => id;
  render("#keys", keys.length ? table(KEYS, keys, { key }) : empty("There is only the server's own admin key"));
  render("#webhooks", webhooks.length ? table(WEBHOOKS, webhooks, { key }) : empty("Alerts are sent nowhere yet"));
});

action("new-key", () =>
  ask("#new-key", {}, async (values) => {
    const issued = await send("POST", "/v1/keys", { ...values, fleets: fleetsIn(values.fleets) });
    render("#issued-key", shownOnce(`the key for ${issued.name}`, issued.key));
  }),
);

action("revoke", ({ id, name }) =>
  confirmFirst(
    `Revoke the key of ${name}?`,
    "It stops working at once, and whoever signed in with it is signed out.",
    async () => {
      await send("DELETE", `/v1/keys/${id}`);
      render("#issued-key", "");
      return "Revoked.";
    },
  ),
);

action("new-webhook", () =>
  ask("#new-webhook", {}, async (values) => {
    const issued = await send("POST", "/v1/webhooks", { ...values, fleets: fleetsIn(values.fleets) });
    render("#issued-secret", shownOnce("the secret that deliveries are signed with", issued.secret));
  }),
);

action("test", async ({ id }) => {
  await send("POST", `/v1/webhooks/${id}/test`);
  toast("A test is on its way.");
  await refresh();
});

action("resend", async ({ id }) => {
  const { deliveries } = await send("POST", `/v1/webhooks/${id}/retry`);
  toast(`${format.count(deliveries, "delivery", "deliveries")} queued again.`);
  await refresh();
});

action("delete", ({ id }) =>
  confirmFirst("Delete this webhook?", "Its waiting deliveries are dropped.", async () => {
    await send("DELETE", `/v1/webhooks/${id}`);
    render("#issued-secret", "");
    return "Deleted.";
  }),
);
