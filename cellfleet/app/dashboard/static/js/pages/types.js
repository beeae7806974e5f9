import { get, getAll, may, send } from "../api.js";
import { html, render } from "../dom.js";
import * as format from "../format.js";
import { action, confirmFirst, live } from "../shell.js";
import { badge, empty, table, when } from "../widgets.js";

const MOST_VERSIONS = 20;
const asked = new URLSearchParams(location.search);

const pathOf = ({ fleet, type }) => `/v1/fleets/${fleet}/types/${encodeURIComponent(type)}`;

function useButton(kind, version) {
  if (version === (kind.version ?? 0) && kind.pinned)
    return html`<button class="small" data-do="unpin" data-path="${pathOf(kind)}">Unpin</button>`;
  return html`<button class="small" data-do="pin" data-path="${pathOf(kind)}" data-version="${version}">Pin</button>`;
}

const columns = (kind) => [
  [
    "Model",
    ({ version }) =>
      html`${version ? `Version ${version}` : "Built in"}
      ${version === (kind.version ?? 0) && badge("good", kind.pinned ? "Pinned" : "In use")}`,
    "head",
  ],
  ["Learned", ({ created_at: time }) => time && when(time)],
  ["Cells", (row) => row.chemistry && `${format.chemistry(row.chemistry)}, ${row.capacity_ah} Ah`],
  ["From", (row) => row.packs && `${format.count(row.packs, "pack")}, ${format.count(row.tests, "bench test")}`],
  [
    "Actions",
    ({ version }) =>
      html`${version > 0 && html`<a class="button small" download="model-${version}.json" href="${pathOf(kind)}/versions/${version}">Download</a>`}
      ${may("operator") && useButton(kind, version)}`,
    "actions",
  ],
];

const card = (kind, versions) =>
  html`<section class="card" data-key="${pathOf(kind)}">
    <header>
      <div>
        <h2>${kind.type}</h2>
        <p>Fleet ${kind.fleet} · ${format.count(kind.packs, "pack")}, ${kind.following} with the learned model.
        ${kind.outcome ?? "Nothing has been learned yet."}</p>
      </div>
      ${kind.learning && badge("info", "Learning")}
    </header>
    ${table(columns(kind), [...versions, { version: 0 }], { key: ({ version }) => `version ${version}` })}
  </section>`;

live(async () => {
  const all = await getAll("/v1/types", { fleet: asked.get("fleet") });
  const kinds = all.filter(({ type }) => !asked.has("type") || type === asked.get("type"));
  const cards = [];
  for (const kind of kinds) cards.push(card(kind, (await get(`${pathOf(kind)}/versions`, { limit: MOST_VERSIONS })).items));
  const none = empty("No types yet", html`<p>Give vehicles of one make and battery the same type, in their settings.</p>`);
  render("#types", cards.length ? cards : html`<section class="card">${none}</section>`);
}, 10);

const RECOMPUTED = "The history of the type's packs is recomputed if their model changes.";

action("pin", ({ path, version }) =>
  confirmFirst("Keep to this model?", RECOMPUTED, async () => {
    await send("PUT", `${path}/pin`, { version: Number(version) });
    return "Pinned.";
  }),
);

action("unpin", ({ path }) =>
  confirmFirst("Follow the newest model again?", RECOMPUTED, async () => {
    await send("DELETE", `${path}/pin`);
    return "Unpinned.";
  }),
);
