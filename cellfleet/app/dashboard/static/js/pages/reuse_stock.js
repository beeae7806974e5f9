import { get, getAll, may, send, url } from "../api.js";
import { ampHours } from "../bench_tests.js";
import { html, render } from "../dom.js";
import * as format from "../format.js";
import { cellName, decisionOf, gradeBadge, gradeTiles } from "../grades.js";
import { action, ask, confirmFirst, liveList } from "../shell.js";
import { empty, icon, packPath, table } from "../widgets.js";

const actions = ({ pack, cells_left: left }) => html`<div class="row">
  ${
    left > 0 &&
    html`<a class="button small" href="${url("/reuse", { pack, where: "stock" })}">Cells</a>
    <a class="button small" href="${url("/v1/cell-labels.pdf", { pack, where: "stock" })}">${icon("report")}Labels</a>`
  }
  ${may("operator") && html`<button class="small" data-do="return" data-pack="${pack}">Back to service</button>`}
</div>`;

const RETIRED = [
  [
    "Pack",
    ({ pack, name }) => html`<a href="${packPath(pack)}">${name ?? pack}</a><small class="under">${name && pack}</small>`,
    "head",
  ],
  ["Why", ({ note }) => note, "words"],
  ["Retired", ({ time, by }) => html`${format.moment(time)}<small class="under">by ${by}</small>`, "brief"],
  ["Cells left", ({ cells_left: left }) => left ?? "It never reported single cells", "brief"],
  ["Actions", actions, "actions"],
];

const LOOSE = [
  ["Cell", (item) => html`${cellName(item)}<small class="under">${item.serial}</small>`, "head"],
  ["Grade", ({ grade }) => gradeBadge(grade), "status"],
  ["Capacity", (item) => ampHours(item.capacity_ah, item.capacity_sd_ah)],
  ["Taken out", ({ time }) => format.moment(time), "brief"],
  ["Decision", decisionOf, "brief"],
];

liveList(
  null,
  async (_, paging, pager) => {
    const [{ counts }, retired, loose] = await Promise.all([
      get("/v1/reuse-candidates", { where: "stock", limit: 1 }),
      getAll("/v1/retired-packs"),
      get("/v1/cells", { removed: true, ...paging }),
    ]);
    render("#tiles", gradeTiles(counts, { where: "stock" }));
    const noPacks = empty("No pack is retired", html`<p>Retire a pack when it comes out of its vehicle.</p>`);
    render("#retired", retired.length ? table(RETIRED, retired, { key: ({ pack }) => pack }) : noPacks);
    const noCells = empty("None yet", html`<p>A cell comes here when you record its replacement on its page.</p>`);
    render("#shelf", [
      loose.items.length ? table(LOOSE, loose.items, { key: ({ cell_id: id }) => id }) : noCells,
      pager(loose.next),
    ]);
  },
  { limit: 25, periodS: 15 },
);

const retire = ({ pack }) =>
  ask("#retire", { values: { pack } }, async ({ pack, time, note }) => {
    await send("PUT", `/v1/packs/${pack}/retirement`, { note, time: time && new Date(time) });
    return `Pack ${pack} is retired.`;
  });

action("retire", retire);

action("return", ({ pack }) =>
  confirmFirst(`Put ${pack} back in service?`, "Its cells leave the stock, and it counts in the fleet again.", async () => {
    await send("DELETE", `/v1/packs/${pack}/retirement`);
  }),
);

if (may("operator")) {
  import("../pack_search.js");
  const pack = new URLSearchParams(location.search).get("retire");
  if (pack) {
    history.replaceState(null, "", location.pathname);
    retire({ pack });
  }
}
