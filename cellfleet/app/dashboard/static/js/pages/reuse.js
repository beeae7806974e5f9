import { get, may, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import {
  cellName,
  decide,
  decideButton,
  decisionOf,
  gradeBadge,
  gradeTiles,
  offerPolicies,
  reasonsInBrief,
  setLink,
} from "../grades.js";
import { isId } from "../pack_search.js";
import { action, liveList, once } from "../shell.js";
import { empty, figure, meter, table } from "../widgets.js";

const form = $("#filters");
const chosen = new Set();
let shown = [];

const picked = () => shown.filter(({ cell_id: id }) => chosen.has(id));
const box = (which, label, checked) =>
  may("operator") && html`<input type="checkbox" data-pick="${which}" aria-label="${label}" ${checked && "checked"}>`;

const pickAll = () => box("all", "Select every cell on this page", picked().length === shown.length);

const whereabouts = ({ installed, in_stock: inStock }) => inStock && (installed ? "in a retired pack" : "on the shelf");

const identity = (item) => html`<div class="check">
  ${box(item.cell_id, `Select cell ${item.cell} of ${item.pack}`, chosen.has(item.cell_id))}
  <div>${cellName(item)}
    <small class="under">${[format.chemistry(item.chemistry), item.serial, whereabouts(item)].filter(Boolean).join(" · ")}</small></div>
</div>`;

const resistance = ({ resistance_ohm: ohm, resistance_ratio: ratio }) => html`${figure(format.milliohms, ohm)}
  ${ratio != null && html`<small class="under">${format.times(ratio)} its pack's typical</small>`}`;

const columns = () => [
  [html`<span class="check">${pickAll()}Cell</span>`, identity, "head"],
  ["Grade", ({ grade }) => gradeBadge(grade), "status"],
  ["Why", reasonsInBrief, "words"],
  ["Capacity", (item) => [figure(format.finePercent, item.soh_c), meter(item.soh_c)]],
  ["Resistance", resistance],
  ["Decision", decisionOf, "brief"],
  [
    "Actions",
    (item) => html`<div class="row">
      ${setLink(item) ?? decideButton(item.cell_id, item.decision ? "Change" : "Decide")}</div>`,
    "actions",
  ],
];

const MODULES = [
  [
    "Module",
    ({ module, cells }) => html`${module}<small class="under">${format.count(cells.length, "cell")}</small>`,
    "head",
  ],
  ["Grade", ({ grade }) => gradeBadge(grade), "status"],
  ["Why", reasonsInBrief, "words"],
  ["Lowest capacity", (item) => figure(format.finePercent, item.soh_c_min)],
];

function showCandidates() {
  const none = empty("No cells match", html`<p>Cells are graded once their pack has estimates.</p>`);
  render("#candidates", shown.length ? table(columns(), shown, { key: ({ cell_id: id }) => id }) : none);
  render(
    "#bulk",
    picked().length > 0 && decideButton("picked", `Decide on ${format.count(picked().length, "cell")}`, "primary"),
  );
}

async function load(filters, paging, pager) {
  const query = { ...filters, order: "best" };
  const possible = !filters.pack || isId(filters.pack);
  const { items = [], next, counts = {} } = possible ? await get("/v1/reuse-candidates", { ...query, ...paging }) : {};
  const modules =
    filters.pack && items.length
      ? (await get(`/v1/packs/${filters.pack}/modules`, { policy: filters.policy })).items
      : [];
  shown = items;
  render("#tiles", gradeTiles(counts, filters));
  showCandidates();
  render("#pager", pager(next));
  for (const kind of ["csv", "xlsx"]) $(`#${kind}`).href = url(`/v1/reuse-candidates.${kind}`, query);
  $("#modules-card").hidden = modules.length < 2;
  render("#modules", table(MODULES, modules));
}

once(async () => {
  await offerPolicies((name) => `Policy: ${name}`);
  liveList(form, load, { limit: 25, periodS: 15 });
});

$("#candidates").onchange = ({ target }) => {
  const { pick } = target.dataset;
  for (const { cell_id: id } of shown.filter((item) => [String(item.cell_id), "all"].includes(pick))) {
    if (target.checked) chosen.add(id);
    else chosen.delete(id);
  }
  showCandidates();
};

action("decide", ({ which }) => {
  const candidates = which === "picked" ? picked() : shown.filter(({ cell_id: id }) => String(id) === which);
  decide(candidates, form.elements.policy.value, () => candidates.forEach(({ cell_id: id }) => chosen.delete(id)));
});
