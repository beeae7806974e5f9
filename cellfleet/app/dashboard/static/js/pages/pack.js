import { showAlertsCard } from "../alerts.js";
import { get, page } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { againstPack, watchHealth } from "../health.js";
import { heatMap, legend, rank } from "../heat_map.js";
import { showHistory } from "../history.js";
import { watchAgeing } from "../pack_ageing.js";
import { PACK, loadHeading, packId, showIfEstimated } from "../pack_heading.js";
import { watchQuality } from "../quality.js";
import { live } from "../shell.js";
import "../vehicle_gauges.js";
import { cellPath, facts, figure, table, tile, unknown } from "../widgets.js";

// A pack that reports only totals has its mean cell, and no map of cells.
const totalsOnly = !$("#metric");

const cellLink = (cell) => (cell != null ? html`<a href="${cellPath(packId, cell)}">cell ${cell}</a>` : null);

const which = ({ cell }, median) => (totalsOnly ? "Of the average cell." : `Cell ${cell}. The typical cell has ${median}.`);

function tiles(summary, cells) {
  const capacity = rank(cells, "capacity");
  const resistance = rank(cells, "resistance");
  const [weakest, stiffest] = [capacity.known[0], resistance.known[0]];
  const energy = format.energy(summary.new_energy_wh ?? summary.full_energy_wh ?? summary.energy_wh);
  const stopsShort = cells[0].full_soc != null && cells[0].full_soc < 0.985;
  const shown = Math.min(1, cells.reduce((sum, cell) => sum + cell.usable_soc, 0) / cells.length);
  return [
    tile({
      label: "Charge",
      value: figure(format.percent, summary.soc, summary.soc_sd),
      share: summary.soc,
      tone: "info",
      note: [
        stopsShort && `${format.percent(shown)} of what the vehicle charges to. `,
        cells[0].estimated_by === "vehicle" && "Estimated on board",
      ],
    }),
    tile({
      label: "Energy left now",
      value: figure(energy, summary.energy_wh, summary.energy_sd_wh),
      note: [
        summary.full_energy_wh != null && `${energy(summary.full_energy_wh)} when full.`,
        !weakest && " A rough figure, until its health is known.",
      ],
    }),
    !totalsOnly &&
      tile({
        label: "Weakest cell",
        value: weakest ? `Cell ${weakest.cell}` : unknown(),
        note: weakest
          ? `It sets the pack's health. The typical cell holds ${capacity.measure(capacity.median)}.`
          : format.sentence(cells[0].soh_c_unknown),
        href: weakest && cellPath(packId, weakest.cell),
      }),
    tile({
      label: totalsOnly ? "Resistance" : "Highest resistance",
      value: figure(format.milliohms, stiffest?.resistance_ohm, stiffest?.resistance_sd_ohm),
      note: stiffest
        ? which(stiffest, format.milliohms(resistance.median))
        : format.sentence(cells[0].soh_r_unknown),
      href: stiffest && cellPath(packId, stiffest.cell),
    }),
  ];
}

function limits(summary) {
  const power = (way, seconds) => {
    const watts = summary[`${way}_power_${seconds}s_w`];
    return [
      `Can ${way === "charge" ? "take" : "give"} for ${seconds} s`,
      figure(format.power(watts), watts, summary[`${way}_power_${seconds}s_sd_w`]),
    ];
  };
  return facts([
    ...["discharge", "charge"].flatMap((way) => [2, 10, 30].map((seconds) => power(way, seconds))),
    !totalsOnly && ["First to run empty", cellLink(summary.discharge_limiting_cell)],
    !totalsOnly && ["First to fill", cellLink(summary.charge_limiting_cell)],
    !totalsOnly && ["Cells differ in charge by", format.finePercent(summary.soc_imbalance)],
    totalsOnly && ["Lowest cell", format.volts(summary.cell_min_v)],
    totalsOnly && ["Highest cell", format.volts(summary.cell_max_v)],
    ["Cells differ in voltage by", format.millivolts(summary.voltage_imbalance_v)],
  ]);
}

const COLUMNS = [
  ["Cell", ({ cell }) => html`<a href="${cellPath(packId, cell)}">${cell}</a>`, "head"],
  ["Capacity", (cell) => figure(format.finePercent, cell.soh_c, cell.soh_c_sd, cell.soh_c_unknown)],
  ["Of the typical cell", againstPack],
  ["In Ah", (cell) => figure(format.ampHours, cell.capacity_ah, null, cell.soh_c_unknown)],
  ["Resistance", (cell) => figure(format.milliohms, cell.resistance_ohm, cell.resistance_sd_ohm, cell.soh_r_unknown)],
  ["Charge", (cell) => figure(format.percent, cell.soc, cell.soc_sd)],
  ["Voltage", (cell) => figure(format.volts, cell.voltage_v, null, "no valid reading")],
  ["Temp.", (cell) => figure(format.celsius, cell.temperature_c, null, "no valid reading")],
];

function showCells(cells, alerts) {
  const metric = $("#metric").elements.metric.value;
  const scale = rank(cells, metric);
  const flags = new Map(alerts.toReversed().flatMap((alert) => alert.cells.map((cell) => [cell, alert])));
  const ranked = [...new Set([...scale.known, ...cells])];
  render("#heat-meaning", `${scale.meaning}. Choose a cell for its history.`);
  render("#heat", heatMap(packId, cells, scale, flags));
  render("#legend", legend(scale, cells, flags));
  render("#ranking-title", `Cells by ${metric}, ${scale.worse > 0 ? "highest" : "lowest"} first`);
  render("#ranking", table(COLUMNS, ranked, { key: ({ cell }) => cell, look: "", tall: true }));
}

const catchUpAgeing = watchAgeing();
const reload = live(async () => {
  const [{ alerts }, summary, { items: cells }] = await Promise.all([
    loadHeading(),
    get(`${PACK}/summary`),
    get(`${PACK}/cells`),
  ]);
  showAlertsCard(packId, alerts);
  if (!showIfEstimated(cells.length > 0)) return;
  catchUpAgeing();
  render("#tiles", tiles(summary, cells));
  render("#limits", limits(summary));
  if (!totalsOnly) showCells(cells, alerts);
});

if (totalsOnly) showHistory(`${PACK}/cells/0`);
else $("#metric").onchange = reload;
if ($("#health")) watchHealth(page.fleet);
watchQuality();
