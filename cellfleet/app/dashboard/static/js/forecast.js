// When a cell will reach a chosen capacity, in words and as a plot.

import { get } from "./api.js";
import { axis, band, colour, draw, level, line, localTime, timeAxis } from "./charts.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { CAPACITY, beliefTraces } from "./history.js";

const PAST_POINTS = 200;

function outlook({ soh, unknown, reached, at, earliest, latest, confidence }) {
  const target = format.percent(soh);
  if (reached) return `By its present estimate, it has already reached ${target}.`;
  if (unknown)
    return html`The date is <span class="unknown">unknown</span>: ${unknown}.
      ${earliest && ` It could reach ${target} as early as ${format.month(earliest)}.`}`;
  if (!earliest) return `It is not expected to reach ${target} within 30 years.`;
  const sure = `with ${format.percent(confidence)} confidence`;
  if (!at) return html`It should not reach ${target} before <b>${format.month(earliest)}</b>, ${sure}.`;
  const interval = latest
    ? `between ${format.month(earliest)} and ${format.month(latest)}`
    : `not before ${format.month(earliest)}`;
  return html`It reaches ${target} around <b>${format.month(at)}</b>: ${interval}, ${sure}.`;
}

/** A dashed line in its band. */
export function forecastTraces(curve) {
  const x = curve.map(({ time }) => localTime(time));
  const [middle, low, high] = ["soh_c", "low", "high"].map((name) => curve.map((point) => 100 * point[name]));
  return [
    band(x, low, high, "info"),
    line(x, middle, "info", {
      name: "Forecast",
      showlegend: true,
      line: { color: colour("info"), width: 1.6, dash: "dash" },
      hovertemplate: "Forecast %{y:.1f} % (%{customdata[0]:.1f} to %{customdata[1]:.1f})<extra></extra>",
      customdata: low.map((each, row) => [each, high[row]]),
    }),
  ];
}

function drawForecast(element, past, { soh, curve }) {
  const [pastBand, pastLine] = beliefTraces(past, CAPACITY);
  const top = Math.max(...curve.map(({ high }) => 100 * high), ...pastLine.y) + 3;
  return draw(element, [pastBand, { ...pastLine, name: "So far", showlegend: true }, ...forecastTraces(curve)], {
    xaxis: timeAxis({ hoverformat: "%-d %b %Y" }),
    yaxis: axis({ ticksuffix: " %", range: [100 * soh - 8, top] }),
    shapes: [level(100 * soh)],
  });
}

export async function showForecast({ cell_id: id }) {
  const [forecast, past] = await Promise.all([
    get(`/v1/cells/${id}/forecast`, { soh: $("#target").elements.soh.value }),
    get(`/v1/cells/${id}/history`, { points: PAST_POINTS }),
  ]);
  render("#outlook", outlook(forecast));
  $("#forecast").hidden = !forecast.curve.length;
  if (forecast.curve.length) await drawForecast($("#forecast"), past.items, forecast);
}
