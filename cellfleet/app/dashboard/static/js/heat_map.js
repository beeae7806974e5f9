// A pack's cells as a grid, shaded by how far each is from the pack's median.

import { $, html } from "./dom.js";
import * as format from "./format.js";
import { cellPath, icon } from "./widgets.js";

/**
 * What a map can show: the first of `fields` that any cell has. `worse` is the direction to look out for.
 * The darkest shade is at least `span` from the median (a share of it, if `relative`), so noise stays pale.
 */
const METRICS = {
  capacity: [
    { field: "soh_c", measure: format.finePercent, worse: -1, span: 0.12, meaning: "Capacity, in % of a new cell's" },
    {
      field: "capacity_ah",
      measure: format.ampHours,
      worse: -1,
      span: 0.12,
      relative: true,
      meaning: "Capacity in Ah",
    },
  ],
  resistance: [
    {
      field: "resistance_ohm",
      measure: format.milliohms,
      worse: 1,
      span: 0.6,
      relative: true,
      meaning: "Resistance in mΩ. A higher one gives less power and more heat",
    },
  ],
  charge: [{ field: "soc", measure: format.finePercent, worse: -1, span: 0.12, meaning: "Charge in %" }],
  voltage: [{ field: "voltage_v", measure: format.volts, worse: -1, span: 0.12, meaning: "The last voltage, in V" }],
  temperature: [
    { field: "temperature_c", measure: format.celsius, worse: 1, span: 12, meaning: "The last temperature, in °C" },
  ],
};

/** The cells that have the figure, worst first, and the scale that they set. */
export function rank(cells, name) {
  const metric = METRICS[name].find(({ field }) => cells.some((cell) => cell[field] != null)) ?? METRICS[name][0];
  const known = cells.filter((cell) => cell[metric.field] != null);
  known.sort((a, b) => metric.worse * (b[metric.field] - a[metric.field]));
  const median = known[known.length >> 1]?.[metric.field];
  const span = metric.span * (metric.relative ? median : 1);
  return { ...metric, known, median, span };
}

function shade(value, { median, span, worse }) {
  const distance = Math.max(-0.5, Math.min(1, (worse * (value - median)) / span));
  const [from, to, share] =
    distance < 0
      ? ["usual", "better", -2 * distance]
      : distance < 0.6
        ? ["usual", "worse", Math.max(0, distance - 0.2) / 0.4]
        : ["worse", "worst", (distance - 0.6) / 0.4];
  return `--heat: color-mix(in oklab, var(--heat-${from}), var(--heat-${to}) ${Math.round(100 * share)}%)`;
}

/** `flags` gives the worst open alert of each cell that has one. */
export function heatMap(pack, cells, scale, flags) {
  const columns =
    cells.length <= 16 ? cells.length : ([16, 12, 14, 15, 18].find((each) => cells.length % each === 0) ?? 16);
  // The map is one stop for the Tab key, and the arrow keys move within it.
  const stop = Number($(".heat a:focus")?.dataset.key ?? scale.known[0]?.cell ?? 1);
  const tiles = cells.map(({ cell, [scale.field]: value }) => {
    const alert = flags.get(cell);
    const flag = alert ? `, ${alert.title.toLowerCase()} alert` : "";
    const label = `Cell ${cell}: ${scale.measure(value) ?? "unknown"}${flag}`;
    return html`<a href="${cellPath(pack, cell)}" data-key="${cell}" tabindex="${cell === stop ? 0 : -1}"
      class="${value == null && "blank"} ${alert && "flagged"}" style="${value != null && shade(value, scale)}"
      title="${label}" aria-label="${label}">
      <span>${cell}</span>${scale.measure.bare(value) ?? "?"}${alert && icon(alert.severity)}</a>`;
  });
  return html`<div class="heat" role="group" aria-label="Cells. Move with the arrow keys."
    style="--columns: ${columns}">${tiles}</div>`;
}

export function legend({ measure, median, span, worse, known }, cells, flags) {
  return [
    median != null &&
      html`<span>${measure(median - (worse * span) / 2)}<i></i>${measure(median + worse * span)}</span>
      <span>Typical cell ${measure(median)}</span>`,
    flags.size > 0 && html`<span>${icon("warning")}Has an open alert</span>`,
    known.length < cells.length && html`<span><span class="swatch"></span>? is unknown</span>`,
  ];
}

document.addEventListener("keydown", (event) => {
  const grid = event.target.closest(".heat");
  if (!grid || event.altKey) return;
  const tiles = [...grid.children];
  const here = tiles.indexOf(event.target);
  const columns = tiles.filter((tile) => tile.offsetTop === tiles[0].offsetTop).length;
  const moves = {
    ArrowLeft: -1,
    ArrowRight: 1,
    ArrowUp: -columns,
    ArrowDown: columns,
    Home: -here,
    End: tiles.length - 1 - here,
  };
  const target = tiles[here + moves[event.key]];
  if (!target) return;
  event.preventDefault();
  event.target.tabIndex = -1;
  target.tabIndex = 0;
  target.focus();
});
