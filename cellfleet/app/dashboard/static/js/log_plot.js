// A log's voltage over its current, so that a wrong column, unit or sign shows at a glance.

import { axis, draw, label, line, localTime, timeAxis } from "./charts.js";

export function plotLog(element, { outline, log, needs_start: isUndated }) {
  const x = outline.time_s.map((seconds) => (isUndated ? (seconds - outline.time_s[0]) / 3600 : localTime(1000 * seconds)));
  const pair = (unit, tone, yaxis) =>
    ["lowest", "highest"].map((end) =>
      line(x, outline[`${end}_${unit.toLowerCase()}`], tone, {
        yaxis,
        connectgaps: true,
        hovertemplate: `${end} %{y} ${unit}<extra></extra>`,
      }),
    );
  const title = (text, y) => label(text, 0, y, { xanchor: "left", yanchor: "bottom" });
  return draw(element, [...pair("V", "accent", "y2"), ...pair("A", "violet", "y")], {
    xaxis: isUndated ? axis({ ticksuffix: " h", showgrid: false }) : timeAxis(),
    yaxis: axis({ domain: [0, 0.43] }),
    yaxis2: axis({ domain: [0.57, 1] }),
    annotations: [
      title(log.totals_only || log.cells === 1 ? "Voltage (V)" : "Lowest and highest cell (V)", 1),
      title("Current (A). Charging should be above zero", 0.43),
    ],
  });
}
