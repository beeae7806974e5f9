// The physical cell at one position: its serial number, where it has been, and replacing it.

import { get, getAll, may, send } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK, packId } from "./pack_heading.js";
import { action, ask, confirmFirst } from "./shell.js";
import { facts, figure, icon, quoted } from "./widgets.js";

let known;

const placement = ({ pack, cell, from, to, by, note }) => html`<li><div>
  <p>${pack} · cell ${cell}</p>
  <small>From ${format.moment(from) ?? "the start"}${to && ` to ${format.moment(to)}`}</small>
  ${by && html`<small>Recorded by ${by}${quoted(note)}</small>`}
</div></li>`;

const forerunner = ({ cell_id: id, serial }) =>
  html`<li><p>Taken out of here: <a href="/v1/cells/${id}/report">${serial ?? id}</a></p></li>`;

/** Show the cell that a position holds now, and return it with its grade. Undefined until it has been graded. */
export async function showIdentity(position) {
  const {
    items: [candidate],
  } = await get("/v1/reuse-candidates", { pack: packId, cell: position });
  if (!candidate) return undefined;
  known = await get(`/v1/cells/${candidate.cell_id}`);
  const replaced = known.placements.at(-1).from != null;
  const removed = replaced ? await getAll("/v1/cells", { pack: packId, removed: true }) : [];
  const forerunners = removed.filter(({ cell }) => cell === position).map(forerunner);
  render(
    "#identity",
    html`
    ${facts([
      ["Serial number", known.serial ?? html`<span class="muted">not recorded</span>`],
      known.chemistry !== "lead-acid" && ["Module", known.module],
      ["Full charges seen", format.number(known.full_cycles)],
      ["Energy against new", figure(format.percent, known.energy_health, null, "its capacity is not known")],
    ])}
    ${replaced && html`<ul class="entries">${known.placements.map(placement)}${forerunners}</ul>`}
    <p class="row">
      <a class="button small" href="/v1/cells/${known.cell_id}/report">${icon("report")}Report</a>
      <a class="button small" href="/v1/cells/${known.cell_id}/battery-pass"
        download="battery-pass-${known.cell_id}.json">${icon("download")}Battery Pass (partial)</a>
      ${
        may("operator") &&
        html`<button class="small" data-do="serial">Set the serial number</button>
        <button class="small" data-do="replace">Record a replacement</button>
        ${replaced && html`<button class="small danger" data-do="undo-replacement">Undo the replacement</button>`}`
      }
    </p>`,
  );
  return known;
}

action("serial", () =>
  ask("#serial", { values: known }, async (values) => {
    await send("PATCH", `/v1/cells/${known.cell_id}`, values);
    return "Saved.";
  }),
);

action("replace", () =>
  ask("#replace", {}, async ({ time, serial, note }) => {
    // Serial numbers are unique only within a fleet: another fleet's cell must not be pulled out of its pack.
    const moved = serial && (await getAll("/v1/cells", { serial })).find(({ fleet }) => fleet === known.fleet);
    const incoming = moved ? { cell_ids: [moved.cell_id] } : serial && { serials: [serial] };
    await send("POST", `${PACK}/replacements`, {
      cells: [known.cell],
      time: time && new Date(time),
      note,
      ...incoming,
    });
    return "The replacement is recorded.";
  }),
);

action("undo-replacement", () =>
  confirmFirst(
    "Undo the newest replacement?",
    "The earlier cell takes this place again, and the history is recomputed.",
    async () => {
      await send("DELETE", `${PACK}/replacements/${known.cell}`);
      return "Undone.";
    },
  ),
);
