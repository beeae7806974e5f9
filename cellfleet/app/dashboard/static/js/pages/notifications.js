import { get, getAll, send } from "../api.js";
import { $, html, render } from "../dom.js";
import { fleetChoice, fleetNames, loadFleets } from "../fleet_choice.js";
import * as format from "../format.js";
import { action, ask, confirmFirst, live, refresh, toast } from "../shell.js";
import { badge, empty, notice, secret, table, when } from "../widgets.js";

const KINDS = { email: "E-mail", slack: "Slack", teams: "Teams", webhook: "Webhook" };
const ALERTS = { info: "All alerts", warning: "Warnings and critical alerts", critical: "Critical alerts" };
const TEST_PATIENCE_MS = 30_000;

const form = $("#notify form");
let webhooks = [];

const webhookOf = (id) => webhooks.find((webhook) => webhook.id === id);
const address = ({ to, url }) => to?.join(", ") ?? url;

/** The newest for each recipient, so that one bad address is not hidden behind the good ones. */
async function newestDeliveries({ id, to }) {
  const { items } = await get(`/v1/webhooks/${id}/deliveries`, { limit: to ? 5 * to.length : 1 });
  return (to ?? [null]).map((each) => items.find(({ recipient }) => recipient === each)).filter(Boolean);
}

const troubled = (deliveries) => deliveries.find(({ error }) => error);

function lastMessage({ newest, pending }) {
  const last = troubled(newest) ?? newest[0];
  if (!last) return html`<span class="muted">Nothing sent yet</span>`;
  const waiting = last.error ? ["warning", "Trying again"] : ["info", "On its way"];
  const state = { delivered: ["good", "Delivered"], failed: ["critical", "Failed"], pending: waiting }[last.state];
  return html`${badge(...state)} <small>${when(last.attempted_at ?? last.created_at)}</small>
    <small class="under">${format.sentence(last.error)} ${pending > 1 && `${format.number(pending)} are waiting.`}</small>`;
}

const gets = ({ alerts, min_severity: least, digest_day: day, digest_hour: hour }) =>
  html`${alerts ? ALERTS[least] : "No alerts"}
    <small class="under">${day && `Summary on ${format.capital(day)}s at ${hour}:00`}</small>`;

const named = (webhook) =>
  html`${webhook.name ?? KINDS[webhook.kind]}
    <small class="under">${webhook.name && `${KINDS[webhook.kind]}: `}${address(webhook)}</small>`;

function buttons({ id, newest, digest_day: day }) {
  const button = (name, text, look) => html`<button class="small ${look}" data-do="${name}" data-id="${id}">${text}</button>`;
  const isStuck = newest.some(({ error, type }) => error && type !== "test");
  return html`<div class="row wraps">${[
    isStuck && button("resend", "Send again"),
    button("test", "Test"),
    day && button("digest", "Summary now"),
    button("change", "Change"),
    button("delete", "Delete", "danger"),
  ]}</div>`;
}

const COLUMNS = [
  ["Goes to", named, "head"],
  ["Gets", gets, "brief wide"],
  ["Fleets", fleetNames, "brief"],
  ["Last message", lastMessage, "brief whole"],
  ["Actions", buttons, "actions"],
];

const reload = live(async () => {
  const [found] = await Promise.all([getAll("/v1/webhooks"), loadFleets()]);
  for (const webhook of found) webhook.newest = await newestDeliveries(webhook);
  webhooks = found.sort((a, b) => a.created_at.localeCompare(b.created_at));
  const none = empty("Nobody is told of alerts yet", "Have them sent by e-mail, to Slack or to Teams.");
  render("#webhooks", webhooks.length ? table(COLUMNS, webhooks, { key: ({ id }) => id }) : none);
});

/** A hidden part is disabled too, so that the form neither demands nor sends it. */
function showWhatApplies(isNew) {
  const holds = [form.elements.kind.value, isNew && "new", form.elements.digest_day.value && "weekly"];
  for (const part of form.querySelectorAll("[data-when]"))
    part.disabled = part.hidden = !part.dataset.when.split(" ").some((word) => holds.includes(word));
}

async function edit(title, webhook, save) {
  const [ticks, fleets] = await fleetChoice("#notify", webhook.fleets);
  const values = { ...webhook, ...ticks, to: webhook.to?.join(","), send: webhook.alerts ? webhook.min_severity : "none" };
  ask("#notify", { title, values }, (answers) =>
    save(answers, {
      name: answers.name,
      to: answers.kind === "email" ? answers.to.split(",") : null,
      fleets: fleets(answers),
      alerts: answers.send !== "none",
      min_severity: answers.send === "none" ? webhook.min_severity : answers.send,
      digest_day: answers.digest_day,
      digest_hour: answers.digest_day ? answers.digest_hour : webhook.digest_hour,
      time_zone: answers.time_zone,
    }),
  );
  (form.onchange = () => showWhatApplies(!webhook.id))();
}

action("add", () => {
  const usual = {
    kind: "mail" in $("#webhooks").dataset ? "email" : "slack",
    alerts: true,
    min_severity: "warning",
    digest_hour: 8,
    time_zone: Intl.DateTimeFormat().resolvedOptions().timeZone,
  };
  return edit("Add a notification", usual, async ({ kind, url }, wishes) => {
    const issued = await send("POST", "/v1/webhooks", { kind, url: kind === "email" ? null : url, ...wishes });
    const once = notice("warning", "Copy the secret that its messages are signed with now. It is not shown again.");
    render("#issued-secret", kind === "webhook" && [once, secret(issued.secret)]);
    return "Added. Press Test to see that it arrives.";
  });
});

action("change", ({ id }) =>
  edit(`Change ${webhookOf(id).name ?? "this notification"}`, webhookOf(id), async (_, wishes) => {
    await send("PATCH", `/v1/webhooks/${id}`, wishes);
    return "Saved.";
  }),
);

/** Stays with a message until its first try has ended, and says how that went. */
async function sendNow(id, what, noun) {
  const first = await send("POST", `/v1/webhooks/${id}/${what}`);
  toast(`The ${noun} is on its way.`);
  for (const until = Date.now() + TEST_PATIENCE_MS; Date.now() < until; ) {
    await new Promise((resolve) => setTimeout(resolve, 500));
    const own = (await newestDeliveries(webhookOf(id) ?? { id })).filter((each) => each.id >= first.id);
    if (own.some(({ attempts }) => !attempts)) continue;
    await reload();
    return toast(troubled(own) ? `The ${noun} did not get through: ${troubled(own).error}.` : `The ${noun} was delivered.`);
  }
  toast(`The ${noun} is still waiting. The Data page shows whether the server's workers are running.`);
}

action("test", ({ id }) => sendNow(id, "test", "test"));
action("digest", ({ id }) => sendNow(id, "digest", "summary"));

action("resend", async ({ id }) => {
  const { deliveries } = await send("POST", `/v1/webhooks/${id}/retry`);
  toast(`${format.count(deliveries, "message")} will be sent again.`);
  await refresh();
});

action("delete", ({ id }) =>
  confirmFirst("Delete this notification?", "Messages that still wait for it are dropped.", async () => {
    await send("DELETE", `/v1/webhooks/${id}`);
    render("#issued-secret", "");
    return "Deleted.";
  }),
);

render(
  "#zones",
  Intl.supportedValuesOf("timeZone").map((zone) => html`<option value="${zone}"></option>`),
);
