// A fleet's ageing as plots: each pack's health among its type's, and the replacements to come.

import { axis, colour, draw, level, plain } from "./charts.js";
import { $, render } from "./dom.js";
import * as format from "./format.js";
import { SIGMAS, packPath } from "./widgets.js";

const TONES = ["accent", "info", "violet", "warning", "muted"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "cross", "x"];
const MOST_WITH_RANGES = 60;
const MOST_IN_LEGEND = 8;
const LONGEST_NAME = 24;

export const typeOf = (pack) => pack.type ?? pack.chemistry ?? "unknown";
export const nameOf = (pack) => pack.name ?? pack.id;
export const quarterOf = ({ quarter }) => quarter.split("-").toReversed().join(" ");

const short = (text) => plain([...text].length > LONGEST_NAME ? `${[...text].slice(0, LONGEST_NAME).join("")}…` : text);
const toneOf = (types, type) => colour(TONES[types.indexOf(type) % TONES.length]);
const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false };

/** `lacking` names what a pack needs to be placed along `field`. */
export async function drawHealth(id, { items, types, soh_limit: limit }, { field, unit, digits, lacking }) {
  const element = $(id);
  const placed = items.filter((pack) => pack.soh_c != null && pack[field] != null);
  const missing = items.length - placed.length;
  const leftOut = missing > 0 && ` Left out: ${format.count(missing, "pack")} without ${lacking} or a known health.`;
  render(`${id}-note`, [placed.length > 0 && "Each mark is a pack, and the dotted line is the limit.", leftOut]);
  element.hidden = !placed.length;
  if (!placed.length) return;
  const isFew = placed.length <= MOST_WITH_RANGES;
  const groups = Map.groupBy(placed, typeOf);
  const traces = [...groups].sort().map(([type, packs]) => ({
    name: short(type),
    x: packs.map((pack) => pack[field]),
    y: packs.map((pack) => 100 * pack.soh_c),
    error_y: { visible: isFew, array: packs.map((pack) => 100 * SIGMAS * pack.soh_c_sd), color: `${toneOf(types, type)}66`, thickness: 1.5, width: 0 },
    customdata: packs.map((pack) => pack.id),
    text: packs.map((pack) => short(nameOf(pack))),
    mode: "markers",
    marker: { color: toneOf(types, type), symbol: SYMBOLS[types.indexOf(type) % SYMBOLS.length], size: isFew ? 9 : 4, opacity: isFew ? 1 : 0.6 },
    hovertemplate: `%{text}<br>%{y:.0f} % at %{x:,.${digits}f} ${unit}<extra></extra>`,
  }));
  await draw(element, traces, {
    xaxis: axis({ rangemode: "tozero", title: { text: unit }, tickformat: ",", tickangle: 0 }),
    yaxis: axis({ ticksuffix: " %" }),
    shapes: [level(100 * limit)],
    hovermode: "closest",
    showlegend: groups.size <= MOST_IN_LEGEND,
    legend: { ...legend, itemsizing: "constant" },
  });
  element.removeAllListeners("plotly_click");
  element.on("plotly_click", ({ points: [point] }) => location.assign(packPath(point.customdata)));
}

export function drawBudget({ replacements: quarters, types }) {
  const x = quarters.map((quarter) => quarterOf(quarter).replace(" ", "<br>"));
  const budgeted = Object.keys(quarters[0].by_type);
  const bars = budgeted.map((type) => ({
    type: "bar",
    name: short(type),
    x,
    y: quarters.map((quarter) => quarter.by_type[type]),
    marker: { color: toneOf(types, type) },
    hovertemplate: "%{y:.1f}",
  }));
  return draw($("#budget"), bars, {
    barmode: "stack",
    xaxis: axis({ showgrid: false, nticks: 0, tickangle: 0, type: "category" }),
    yaxis: axis({ rangemode: "nonnegative", title: { text: "packs" } }),
    showlegend: budgeted.length <= MOST_IN_LEGEND,
    legend: { ...legend, traceorder: "normal" },
  });
}
