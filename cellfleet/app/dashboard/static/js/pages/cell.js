import { openAlerts, showAlertsCard } from "../alerts.js";
import { get, page } from "../api.js";
import { showTests } from "../bench_tests.js";
import { $, html, render } from "../dom.js";
import { showForecast } from "../forecast.js";
import * as format from "../format.js";
import { decide, decideButton, decisionOf, gradeBadge, reasonList, setLink } from "../grades.js";
import { againstPack, watchHealth } from "../health.js";
import { showHistory } from "../history.js";
import { showIdentity } from "../identity.js";
import { PACK, describe, isGeneric, packId, packNotices, showIfEstimated } from "../pack_heading.js";
import { showRests } from "../rests.js";
import { action, live } from "../shell.js";
import { badge, figure, notice, tile, when } from "../widgets.js";

const position = Number(page.cell);
const CELL = `${PACK}/cells/${position}`;

let candidate;

function tiles(cell, pack) {
  const power = format.power(cell.discharge_power_10s_w);
  const chargeW = cell.charge_power_10s_w;
  const newCell = isGeneric(pack) ? "a typical new cell's" : "a new cell's";
  const readings = [format.volts(cell.voltage_v), format.amps(cell.current_a), format.celsius(cell.temperature_c)];
  return [
    tile({
      label: "Capacity",
      value: figure(format.finePercent, cell.soh_c, cell.soh_c_sd),
      share: cell.soh_c,
      note: [
        cell.capacity_ah != null && html`${figure(format.ampHours, cell.capacity_ah, cell.capacity_sd_ah)} `,
        format.sentence(cell.soh_c_unknown),
        position > 0 && pack.cells > 1 && cell.relative_capacity != null && html`<br>${againstPack(cell)} of the pack's typical cell`,
        cell.capacity_ah != null && cell.full_soc < 0.985 && cell.usable_capacity_ah != null && html`<br>The vehicle uses ${format.ampHours(cell.usable_capacity_ah)} of it`,
      ],
    }),
    tile({
      label: "Resistance",
      value: figure(format.milliohms, cell.resistance_ohm, cell.resistance_sd_ohm),
      note:
        format.sentence(cell.soh_r_unknown) ?? html`${figure(format.percent, cell.soh_r, cell.soh_r_sd)} of ${newCell}`,
    }),
    tile({
      label: "Charge",
      value: figure(format.finePercent, cell.soc, cell.soc_sd),
      share: cell.soc,
      tone: "info",
      note: readings.filter(Boolean).join(" · "),
    }),
    tile({
      label: "Most power it can give",
      value: figure(power, cell.discharge_power_10s_w, cell.discharge_power_10s_sd_w),
      note: html`For 10 seconds. The most that it can take is ${figure(format.power(chargeW), chargeW)}`,
    }),
  ];
}

function showReuse() {
  render("#grade", candidate && gradeBadge(candidate.grade));
  if (!candidate) return render("#reuse", html`<p class="muted">It has not been graded yet.</p>`);
  render(
    "#reuse",
    html`${reasonList(candidate.reasons)}
    ${candidate.tests.map((test) => notice("info", format.sentence(test)))}
    <div class="row spread"><div>${decisionOf(candidate) ?? html`<span class="muted">Undecided</span>`}</div>
      ${setLink(candidate, "") ?? decideButton("this", candidate.decision ? "Change" : "Decide", "primary")}</div>`,
  );
}

live(async () => {
  const [pack, cell, packAlerts] = await Promise.all([get(PACK), get(CELL), openAlerts(packId)]);
  const alerts = packAlerts.filter(({ cells }) => !position || cells.includes(position));
  const onBoard = cell?.estimated_by === "vehicle" && " · estimated on board";
  render("#status", alerts.length > 0 && badge(alerts[0].severity));
  render("#about", html`${describe(pack)}${cell && html` · last data ${when(cell.time)}`}${onBoard}`);
  render("#notices", packNotices(pack));
  showAlertsCard(packId, alerts);
  if (showIfEstimated(cell != null)) render("#tiles", tiles(cell, pack));
});

async function showDetails() {
  candidate = await showIdentity(position);
  showReuse();
  if (candidate) await Promise.all([showRests(candidate), showForecast(candidate), showTests(`/v1/cells/${candidate.cell_id}`)]);
}

// The mean cell, 0, is no physical cell: it has no grade and no identity.
if (position) $("#target").onchange = live(showDetails, 30);
else live(() => showTests(PACK), 30);
showHistory(CELL);
watchHealth(page.fleet);
action("decide", () => decide([candidate]));
