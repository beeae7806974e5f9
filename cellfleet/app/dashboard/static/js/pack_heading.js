// The heading of every page about one pack: what it is, how it stands, and what to know before trusting it.

import { openAlerts } from "./alerts.js";
import { get, page } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { badge, notice, packPath, packStatus, when } from "./widgets.js";

// A few frames are always on their way through a live pack.
const BACKLOG_FRAMES = 5;

export const packId = page.pack;
export const PACK = `/v1/packs/${packId}`;

/** Whether the pack's model stands for its whole chemistry, and not for its own cells. */
export const isGeneric = (pack) => pack.model === "auto" || pack.model === pack.chemistry;

export function describe(pack) {
  const rating = pack.capacity_ah == null ? "no rated capacity" : `${pack.capacity_ah} Ah`;
  const cells = pack.chemistry === "lead-acid" && pack.cells === 1 ? [] : [format.count(pack.cells, "cell")];
  if (pack.totals_only) cells.push("does not report each cell");
  const sure = pack.chemistry_sure == null ? "" : ` (${format.percent(pack.chemistry_sure)} sure)`;
  return [format.chemistry(pack.chemistry) + sure, ...cells, rating].join(" · ");
}

function workNotice(pack) {
  if (pack.error)
    return notice("critical", `New readings are kept, but cannot be estimated: ${format.sentence(pack.error)}`);
  if (pack.recomputed != null)
    return notice("info", `The history is being estimated: ${format.percent(pack.recomputed)} done. These figures may change.`);
  return (
    pack.frames_pending > BACKLOG_FRAMES &&
    notice("info", `${format.count(pack.frames_pending, "message")} from the vehicle are still being worked through. These figures will change.`)
  );
}

const conflictNotice = ({ id, conflict }) =>
  conflict &&
  notice(
    "warning",
    html`Between ${format.moment(conflict.first_at)} and ${format.moment(conflict.last_at)}, the pack was given different
    readings for the same times, and the higher ones are used. <a href="${packPath(id)}/data">Take the wrong ones back</a>`,
  );

export const packNotices = (pack) => [workNotice(pack), conflictNotice(pack)];

export async function loadHeading() {
  const [pack, alerts, { status, retired }] = await Promise.all([get(PACK), openAlerts(packId), get(`${PACK}/status`)]);
  render("#pack-name", pack.name ?? pack.id);
  render("#status", [retired && badge("neutral", "Retired"), packStatus(status)]);
  render(
    "#about",
    html`${describe(pack)} · fleet ${pack.fleet}${pack.latest_at && html` · last data ${when(pack.latest_at)}`}`,
  );
  render("#notices", packNotices(pack));
  return { pack, alerts };
}

/** Show the page's figures, or in their place how to get some. */
export function showIfEstimated(estimated) {
  $("#estimated").hidden = !estimated;
  $("#not-estimated").hidden = estimated;
  return estimated;
}
