import { Problem, getAll, send, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { action, ask, confirmFirst, live } from "../shell.js";
import { table } from "../widgets.js";

// The form says what a policy holds, and the table repeats its labels.
const fields = [...$("#policy form").elements];
const limits = fields.filter(({ type }) => type === "number");
const subjects = fields.filter(({ type }) => type === "checkbox").map(({ name }) => name);

const editable = "editable" in $("#policies").dataset;
const removal = (name) => ($("#policies").dataset.builtIn.split(" ").includes(name) ? "Reset" : "Delete");

let policies = [];

function limit(policy, { name, dataset }) {
  if (policy[name] == null) return html`<span class="muted">not checked</span>`;
  return Number((policy[name] * ("percent" in dataset ? 100 : 1)).toPrecision(10));
}

const buttons = ({ name }) => html`<div class="row">
  <a class="button small" href="${url("/reuse", { policy: name })}">Grade by it</a>
  ${
    editable &&
    html`<button class="small" data-do="edit" data-name="${name}">Edit</button>
    <button class="small danger" data-do="delete" data-name="${name}">${removal(name)}</button>`
  }
</div>`;

const ROWS = [
  ["Description", ({ description }) => description],
  ...limits.map((field) => [field.labels[0].textContent, (policy) => limit(policy, field)]),
  [
    "Must be known",
    ({ must_be_known: known }) =>
      format.capital([...new Set(["capacity", ...known])].join(", ").replace("fade", "loss of capacity")),
  ],
  [html`<span class="spoken">Actions</span>`, buttons],
];

const reload = live(async () => {
  policies = await getAll("/v1/reuse-policies");
  const columns = policies.map((policy) => [policy.name, ([, show]) => show(policy), "brief"]);
  render("#policies", table([["Limit", ([label]) => label, "head"], ...columns], ROWS, { look: "comparison" }));
}, 30);

/** A new policy starts from the default one's limits. */
function edit({ name }) {
  const policy = policies.find((each) => each.name === (name ?? "default"));
  const known = Object.fromEntries(policy.must_be_known.map((subject) => [subject, true]));
  const values = { ...policy, ...known, ...(!name && { name: "", description: "" }) };
  ask("#policy", { title: name ? `Edit the ${name} policy` : "New policy", values }, async (answers) => {
    if (answers.name !== name && policies.some((other) => other.name === answers.name)) {
      throw new Problem(409, "another policy has that name");
    }
    await send("PUT", `/v1/reuse-policies/${answers.name}`, {
      ...Object.fromEntries(limits.map((field) => [field.name, answers[field.name]])),
      description: answers.description ?? "",
      must_be_known: subjects.filter((subject) => answers[subject]),
    });
    return `Saved the ${answers.name} policy.`;
  });
}

action("edit", edit);
action("new", async () => {
  await reload();
  edit({});
});

action("delete", ({ name }) =>
  confirmFirst(
    `${removal(name)} the ${name} policy?`,
    "Decisions that were made under it keep their evidence.",
    async () => {
      await send("DELETE", `/v1/reuse-policies/${name}`);
      return "Done.";
    },
  ),
);
