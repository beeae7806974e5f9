import { get } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { cellName, decisionOf, gradeBadge, reasonList } from "../grades.js";
import { isId } from "../pack_search.js";
import { liveList } from "../shell.js";
import { empty, figure, folded, table, when } from "../widgets.js";

const COLUMNS = [
  ["Cell", (item) => html`${cellName(item)}<small class="under">${item.evidence.serial}</small>`, "head"],
  ["Grade then", ({ evidence }) => gradeBadge(evidence.grade), "status"],
  ["Decision", decisionOf, "brief"],
  ["Capacity then", ({ evidence }) => figure(format.finePercent, evidence.soh_c, evidence.soh_c_sd)],
  ["By", ({ by, at }) => html`${by}<small class="under">${when(at)}</small>`, "brief"],
  [
    "Note",
    ({ note, policy, evidence }) => html`<p>${note}</p>
    ${folded(`Reasons under the ${policy.name} policy`, reasonList(evidence.reasons))}`,
    "words",
  ],
];

liveList($("#filters"), async ({ pack }, paging, pager) => {
  const { items = [], next } = pack && !isId(pack) ? {} : await get("/v1/reuse-decisions", { pack, ...paging });
  const none = pack
    ? empty("No decisions match")
    : empty("No decisions yet", html`<p>Make them among the <a href="/reuse">cells</a>.</p>`);
  render("#decisions", [items.length ? table(COLUMNS, items, { key: ({ id }) => id }) : none, pager(next)]);
});
