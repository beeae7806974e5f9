import { getAll, send } from "../api.js";
import { $, html, render } from "../dom.js";
import { fleetChoice, fleetNames, loadFleets } from "../fleet_choice.js";
import * as format from "../format.js";
import { action, ask, confirmFirst, live } from "../shell.js";
import { badge, empty, notice, secret, table, when } from "../widgets.js";

let people = [];

const personOf = (id) => people.find((person) => person.id === id);
const key = ({ id }) => id;

function standing({ signs_in_by: way, link_expires_at: expires }) {
  if (way) return badge("good", "Active");
  return expires ? badge("info", "Invited") : badge("warning", "Link ran out");
}

const lastIn = ({ signed_in_at: time, signs_in_by: way }) =>
  time
    ? html`${when(time)}<small class="under">${way === "oidc" ? "Company account" : "Password"}</small>`
    : html`<span class="muted">Never</span>`;

const PEOPLE = [
  ["Name", ({ name, email }) => html`${name}<small class="under">${email}</small>`, "head"],
  ["State", standing, "status"],
  ["Role", ({ role }) => format.capital(role)],
  ["Fleets", fleetNames, "brief"],
  ["Last signed in", lastIn],
  [
    "Actions",
    ({ id }) => html`<div class="row">
      <button class="small" data-do="change" data-id="${id}">Change</button>
      ${
        id !== $("#people").dataset.own &&
        html`<button class="small" data-do="new-link" data-id="${id}">New link</button>
        <button class="small danger" data-do="remove" data-id="${id}">Remove</button>`
      }</div>`,
    "actions",
  ],
];

const KEYS = [
  ["Name", ({ name }) => name, "head"],
  ["State", ({ revoked_at: revoked }) => (revoked ? badge("neutral", "Revoked") : badge("good", "Active")), "status"],
  ["Role", ({ role }) => format.capital(role)],
  ["Fleets", fleetNames, "brief"],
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

live(async () => {
  const [found, keys] = await Promise.all([getAll("/v1/people"), getAll("/v1/keys"), loadFleets()]);
  people = found.sort((a, b) => a.name.localeCompare(b.name));
  keys.sort((a, b) => Boolean(a.revoked_at) - Boolean(b.revoked_at) || a.name.localeCompare(b.name));
  const nobody = empty("Nobody has been invited yet", "Start with yourself, as an admin.");
  render("#people", people.length ? table(PEOPLE, people, { key }) : nobody);
  render("#keys", keys.length ? table(KEYS, keys, { key }) : empty("There is only the server's own admin key"));
});

function showLink({ name, email, link, not_mailed: cause }) {
  const lasts = "It works once, within 7 days, and is not shown again.";
  const why = "mail" in $("#people").dataset && html`<p>It could not be e-mailed: ${cause}.</p>`;
  const told = cause
    ? notice("warning", html`<p>Pass this link on to ${name}, and to nobody else. ${lasts}</p>${why}`)
    : notice("good", `This link has been sent to ${email}. ${lasts}`);
  render("#issued-link", [told, secret(link)]);
}

action("invite", async () => {
  const [values, fleets] = await fleetChoice("#invite");
  ask("#invite", { values }, async (answers) => {
    const { name, email, role } = answers;
    showLink(await send("POST", "/v1/people", { name, email, role, fleets: fleets(answers) }));
  });
});

action("change", async ({ id }) => {
  const person = personOf(id);
  const [values, fleets] = await fleetChoice("#person", person.fleets);
  ask("#person", { title: person.email, values: { ...person, ...values } }, async (answers) => {
    await send("PATCH", `/v1/people/${id}`, { name: answers.name, role: answers.role, fleets: fleets(answers) });
    return "Saved.";
  });
});

action("new-link", ({ id }) =>
  confirmFirst(
    `Give ${personOf(id).name} a new link?`,
    "It is for a lost invitation or a forgotten password. An earlier link stops working.",
    async () => showLink(await send("POST", `/v1/people/${id}/link`)),
  ),
);

action("remove", ({ id }) =>
  confirmFirst(
    `Remove ${personOf(id).name}?`,
    "They are signed out at once. Keys and notifications that they made keep working, so look through those too.",
    async () => {
      await send("DELETE", `/v1/people/${id}`);
      render("#issued-link", "");
      return "Removed.";
    },
  ),
);

action("new-key", async () => {
  const [values, fleets] = await fleetChoice("#new-key");
  ask("#new-key", { values }, async (answers) => {
    const issued = await send("POST", "/v1/keys", { name: answers.name, role: answers.role, fleets: fleets(answers) });
    const once = `Copy the key for ${issued.name} now. It is not shown again.`;
    render("#issued-key", [notice("warning", once), secret(issued.key)]);
  });
});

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
