import { get, may } from "../api.js";
import { ampHours, miss, otherFindings, removeButton, sendFile } from "../bench_tests.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { cellName, offerPolicies, physicalPath } from "../grades.js";
import { isId } from "../pack_search.js";
import { action, ask, liveList, once } from "../shell.js";
import { empty, figure, packPath, table, when } from "../widgets.js";

const recordButton = ({ cell_id: id, cell, pack }) =>
  may("operator") &&
  html`<div class="row"><button class="small" data-do="test" data-owner="/v1/cells/${id}"
    data-title="Test of cell ${cell} of ${pack}">Record its result</button></div>`;

const SUGGESTED = [
  ["Cell", (item) => html`${cellName(item)}<small class="under">${item.serial ?? `module ${item.module}`}</small>`, "head"],
  ["Estimated capacity", (item) => figure(format.percent, item.soh_c, item.soh_c_sd), "brief"],
  [
    "Should clear up",
    ({ settles }) => (settles < 1.5 ? "This cell only" : `About ${format.count(Math.round(settles), "cell")}`),
    "brief",
  ],
  ["Actions", recordButton, "actions"],
];

function tested({ pack, cell, cell_id: id, module }) {
  const what = module ? `module ${module}` : cell ? `cell ${cell}` : "whole pack";
  return html`<a href="${id ? physicalPath(id) : packPath(pack)}">${pack} · ${what}</a>`;
}

const RESULTS = [
  ["Tested", (test) => html`${tested(test)}<small class="under">${when(test.time)}</small>`, "head"],
  ["Measured", (test) => html`<b>${ampHours(test.capacity_ah)}</b>`],
  [
    "Estimated before",
    (test) =>
      test.estimated_ah == null
        ? html`<span class="muted">no estimate</span>`
        : html`${ampHours(test.estimated_ah, test.estimated_sd_ah)}<small class="under">${miss(test)}</small>`,
  ],
  ["Also found", (test) => html`${otherFindings(test)}${test.note && html`<small class="under">${test.note}</small>`}`, "words"],
  ["Actions", (test) => html`<div class="row">${removeButton(test)}</div>`, "actions"],
];

function compared({ compared: count, packs, within, mean_error: lean, typical_error: typical }) {
  if (!count) return "Each test is set beside the estimate that stood just before it.";
  const leaning = Math.abs(lean) > typical / 2 ? `, mostly too ${lean > 0 ? "high" : "low"}` : "";
  return `Over ${format.count(count, "test")} from ${format.count(packs, "pack")}, the estimates were off by
    ${format.finePercent(typical)} on average${leaning}. The result lay within the estimate's ± in
    ${format.number(within)} of them; over many packs, expect nine in ten.`;
}

async function load(filters, paging, pager) {
  if (filters.pack && !isId(filters.pack)) return;
  const [suggested, results] = await Promise.all([
    get("/v1/suggested-tests", filters),
    get("/v1/tests", { pack: filters.pack, ...paging }),
  ]);
  render(
    "#doubts",
    suggested.in_doubt > 0 &&
      `The capacity of ${format.count(suggested.in_doubt, "cell")} is in doubt.
      Testing one says a lot about the rest of its pack, so start with these.`,
  );
  const among = filters.where === "stock" ? " in stock" : "";
  const none = suggested.in_doubt
    ? empty("No test is likely to settle these", html`<p>Each cell's page says what else it needs.</p>`)
    : empty(`No cell${among} needs a capacity test`);
  const key = ({ cell_id: id }) => id;
  render("#suggested", suggested.items.length ? table(SUGGESTED, suggested.items, { key }) : none);
  render("#comparison", compared(results.comparison));
  const listed = table(RESULTS, results.items, { key: ({ id }) => id });
  render("#results", [results.items.length ? listed : empty("No tests yet"), pager(results.next)]);
}

once(async () => {
  await offerPolicies((name) => `Policy: ${name}`);
  liveList($("#filters"), load, { limit: 25, periodS: 10 });
});

action("table", () =>
  ask("#table", {}, async ({ file }) => {
    const { items, repeated } = await sendFile("/v1/test-tables", file);
    return `Recorded ${format.count(items.length, "test")}.${repeated ? ` There already: ${repeated}.` : ""}`;
  }),
);
