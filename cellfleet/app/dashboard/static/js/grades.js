// Grades, their reasons and decisions, as every page shows them.

import { get, getAll, may, send, url } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { ask, toast } from "./shell.js";
import { badge, cellPath, folded, notice, tile } from "./widgets.js";

export const GRADES = {
  fit: { tone: "good", label: "Fit", usually: "accept", note: "Safely within every limit" },
  "needs-test": { tone: "info", label: "Needs a test", usually: "hold", note: "Too close to call, or too little is known" },
  unfit: { tone: "critical", label: "Unfit", usually: "reject", note: "Clearly beyond a limit" },
};
export const DECISIONS = { accept: "Accepted", hold: "On hold", reject: "Rejected", release: "Released" };

export const gradeBadge = (grade) => badge(GRADES[grade].tone, GRADES[grade].label);

/** Each leads to the list of those cells. */
export const gradeTiles = (counts, filters) =>
  Object.entries(GRADES).map(([grade, { label, tone, note }]) =>
    tile({ label, tone, note, value: format.number(counts[grade] ?? 0), href: url("/reuse", { ...filters, grade }) }),
  );

export const physicalPath = (id) => url("/reuse/cell", { id });
export const setPath = (id) => url("/reuse/set", { id });

/** A cell that is kept for a set is decided on there. */
export const setLink = ({ set }, look = "small") =>
  set && html`<a class="button ${look}" href="${setPath(set)}">Open its set</a>`;

/** A position's page is of whatever cell is there now, so only a cell that is known to be in use leads there. */
export function cellName({ pack, cell, cell_id: id, installed, in_stock: inStock }) {
  const path = installed && !inStock ? cellPath(pack, cell) : physicalPath(id);
  return html`<a class="plain" href="${path}">${pack} · cell ${cell}</a>`;
}

/** The member of a collection whose id is in the page's address, or null if there is none. */
export async function addressed(collection) {
  const id = new URLSearchParams(location.search).get("id");
  if (!/^[\w-][\w.-]{0,99}$/.test(id ?? "")) return null;
  return get(`${collection}/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
}

export const decisionOf = ({ decision, allotted_to: allotted }) =>
  decision && html`<b>${DECISIONS[decision]}</b>${allotted && html`<small class="under">for ${allotted}</small>`}`;

export const reasonList = (reasons) =>
  html`<ul class="reasons">${reasons.map((reason) => html`<li>${format.sentence(reason)}</li>`)}</ul>`;

/** The reason that matters most and the tests to run, with the other reasons a click away. */
export const reasonsInBrief = ({ reasons: [first, ...others], tests = [] }) => html`<p>${format.sentence(first)}</p>
  ${tests.map((test) => html`<p class="muted">${format.sentence(test)}</p>`)}
  ${others.length > 0 && folded(format.count(others.length, "more reason"), reasonList(others))}`;

export const decideButton = (key, label = "Decide", look = "small") =>
  may("operator") && html`<button class="${look}" data-do="decide" data-which="${key}">${label}</button>`;

/** Fill the page's list of policies. */
export async function offerPolicies(label = (name) => name) {
  const policies = await getAll("/v1/reuse-policies");
  const options = policies.map(
    ({ name }) => html`<option value="${name}" ${name === "default" && "selected"}>${label(name)}</option>`,
  );
  render("[name=policy]", options);
}

/** Ask what to do with these candidates, and record it. `done` is called if that worked. */
export function decide(candidates, policy, done) {
  const [first] = candidates;
  const what =
    candidates.length === 1 ? `cell ${first.cell} of ${first.pack}` : format.count(candidates.length, "cell");
  const doubtful = candidates.filter(({ grade = "fit" }) => grade !== "fit");
  const allotted = candidates.some(({ decision }) => decision === "accept");
  const form = $("#decide form");
  const releasable = candidates.every(({ decision }) => decision);
  if (allotted && !releasable)
    return toast("Some of these are accepted already. Release those first, or leave them out.");
  for (const choice of form.elements.decision) {
    choice.disabled = choice.parentElement.hidden = choice.value === "release" ? !releasable : allotted;
  }
  form.onchange = () => {
    const accepting = form.elements.decision.value === "accept";
    form.elements.allotted_to.disabled = form.elements.allotted_to.parentElement.hidden = !accepting;
    render(
      "#decide-warning",
      accepting &&
        doubtful.length > 0 &&
        notice(
          "warning",
          `${candidates.length > 1 ? `${doubtful.length} of these are` : "This cell is"} not graded fit.`,
        ),
    );
  };
  const values = { decision: allotted ? "release" : GRADES[doubtful[0]?.grade ?? "fit"].usually };
  ask("#decide", { title: `Decide on ${what}`, values }, async (answers) => {
    await send("POST", "/v1/reuse-decisions", {
      ...answers,
      policy,
      cell_ids: candidates.map(({ cell_id: id }) => id),
    });
    await done?.();
    return `${DECISIONS[answers.decision]}: ${what}.`;
  });
  form.onchange();
}
