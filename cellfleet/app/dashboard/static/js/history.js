// One cell's history: a panel for each figure, on one axis of time. Zooming in fetches finer points.

import { get } from "./api.js";
import { axis, band, colour, draw, label, line, localTime, timeAxis } from "./charts.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { fill } from "./forms.js";
import { action, live } from "./shell.js";
import { SIGMAS, figure, table } from "./widgets.js";

const DAY_MS = 86_400_000;
const POINTS = 1000;
const TABLE_ROWS = 40;
const PANEL_GAP = 0.055;
const UNKNOWN_HEIGHT = 0.3;
// Readings further apart than this are not joined up: the vehicle said nothing in between.
const SILENCE_MS = 15 * 60_000;

export const CAPACITY = {
  title: "Capacity",
  field: "soh_c",
  sd: "soh_c_sd",
  reason: "soh_c_unknown",
  measure: format.finePercent,
  tone: "accent",
  height: 3,
};
const UNRATED = { ...CAPACITY, field: "capacity_ah", sd: "capacity_sd_ah", measure: format.ampHours };
const OTHERS = [
  {
    title: "Resistance",
    field: "resistance_ohm",
    sd: "resistance_sd_ohm",
    reason: "soh_r_unknown",
    measure: format.milliohms,
    tone: "violet",
    height: 2.2,
  },
  {
    title: "Charge",
    field: "soc",
    sd: "soc_sd",
    measure: format.finePercent,
    tone: "info",
    height: 2.2,
    range: [-3, 103],
  },
  { title: "Voltage", field: "voltage_v", measure: format.volts, tone: "muted", height: 1.4 },
  { title: "Current", field: "current_a", measure: format.amps, tone: "muted", height: 1.4 },
  { title: "Temperature", field: "temperature_c", measure: format.celsius, tone: "muted", height: 1.4 },
];

const panelsFor = (items) => [
  items.at(-1)?.soh_c == null && items.at(-1)?.capacity_ah != null ? UNRATED : CAPACITY,
  ...OTHERS,
];

/** A belief as a line in its band. */
export function beliefTraces(items, { title, field, sd, measure, tone, range }, more) {
  const x = items.map(({ time }) => localTime(time));
  const [lowest, highest] = range ? [0, 100] : [0, Infinity];
  const offset = (sigmas) =>
    items.map((item) =>
      item[field] == null
        ? null
        : Math.min(highest, Math.max(lowest, measure.scale * (item[field] + sigmas * item[sd]))),
    );
  const customdata = items.map((item) => SIGMAS * measure.scale * item[sd]);
  const { digits, unit } = measure;
  const hovertemplate = `${title} %{y:.${digits}f} ± %{customdata:.${digits}f} ${unit}<extra></extra>`;
  const mode = items.filter((item) => item[field] != null).length > 1 ? "lines" : "markers";
  return [
    band(x, offset(-SIGMAS), offset(SIGMAS), tone, more),
    line(x, offset(0), tone, { customdata, hovertemplate, mode, ...more }),
  ];
}

function readingTraces(items, { title, field, measure, tone }, more) {
  const broken = items.flatMap((item, row) =>
    row && new Date(item.time) - new Date(items[row - 1].time) > SILENCE_MS ? [null, item] : [item],
  );
  const x = broken.map((item) => item && localTime(item.time));
  const y = broken.map((item) => item && item[field]);
  const hovertemplate = `${title} %{y:.${measure.digits}f} ${measure.unit}<extra></extra>`;
  const look = { mode: "lines+markers", marker: { size: 2.5 }, line: { color: colour(tone), width: 1 } };
  return [line(x, y, tone, { ...look, hovertemplate, ...more })];
}

/** A shaded stretch for each run of estimates that the vehicle made. */
function onBoardShapes(items) {
  const shapes = [];
  items.forEach(({ time, estimated_by: by }, row) => {
    if (by !== "vehicle") return;
    if (items[row - 1]?.estimated_by !== "vehicle") {
      const look = { fillcolor: colour("sunken"), line: { width: 0 }, layer: "below" };
      shapes.push({ type: "rect", yref: "paper", y0: 0, y1: 1, x0: localTime(time), ...look });
    }
    shapes.at(-1).x1 = localTime(time);
  });
  return shapes;
}

function drawHistory(element, items, range) {
  const panels = panelsFor(items).map((panel) => {
    const known = items.some((item) => item[panel.field] != null);
    return { ...panel, known, height: known ? panel.height : UNKNOWN_HEIGHT };
  });
  const unit = (1 - PANEL_GAP * (panels.length - 1)) / panels.reduce((total, { height }) => total + height, 0);
  const shapes = onBoardShapes(items);
  const layout = {
    shapes,
    annotations: shapes.length ? [label("Grey: estimated on board", 1, 1, { yanchor: "bottom" })] : [],
    xaxis: timeAxis({
      anchor: `y${panels.length}`,
      fixedrange: false,
      range: range?.map(localTime),
      showspikes: true,
      spikemode: "across",
      spikethickness: 1,
    }),
    hoversubplots: "axis",
    // A finger that drags should scroll the page. The buttons choose the range there.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  let top = 1;
  const traces = panels.flatMap((panel, place) => {
    const suffix = place ? place + 1 : "";
    const bottom = Math.max(0, top - unit * panel.height);
    const { known } = panel;
    layout[`yaxis${suffix}`] = axis({
      domain: [bottom, top],
      range: panel.range,
      visible: known,
      nticks: panel.sd ? 5 : 4,
    });
    layout.annotations.push(
      label(`<b>${panel.title}</b>  ${panel.measure.unit}`, 0, top, {
        yanchor: "bottom",
        font: { color: colour("ink") },
      }),
    );
    if (!known)
      layout.annotations.push(
        label(items.length ? "<i>unknown</i>" : "<i>no data in this range</i>", 0.5, (top + bottom) / 2, {
          yanchor: "middle",
        }),
      );
    top = bottom - PANEL_GAP;
    return (panel.sd ? beliefTraces : readingTraces)(items, panel, { yaxis: `y${suffix}` });
  });
  return draw(element, traces, layout);
}

function historyTable(items) {
  const step = Math.ceil(items.length / TABLE_ROWS);
  const columns = [
    [
      "Time",
      (item) => html`${format.moment(item.time)}${item.estimated_by === "vehicle" && html` <small>on board</small>`}`,
    ],
    ...panelsFor(items).map(({ title, field, sd, reason, measure }) => [
      title,
      (item) => figure(measure, item[field], item[sd], item[reason] ?? "no valid reading"),
    ]),
  ];
  return table(
    columns,
    items.toReversed().filter((_, row) => row % step === 0),
    { look: "", tall: true },
  );
}

export function showHistory(path) {
  const chart = $("#history");
  let range = null; // [from, to] in ms, or null for the whole life
  let life = null;
  let listening = false;

  const choose = (from, to) => {
    range = from == null ? null : [Math.round(from), Math.round(to)];
    for (const button of document.querySelectorAll("[data-do=shift]")) button.disabled = !range;
    return reload();
  };

  const reload = live(async () => {
    const {
      items: [newest],
    } = await get(`${path}/history`, { points: 1 });
    if (!newest) {
      // Either the pack has no estimates, and the page says so, or this cell has only just been put in.
      chart.parentElement.hidden = true;
      return;
    }
    const endMs = +new Date(newest.time);
    // A range that ends at the newest estimate follows it.
    if (range && range[1] === life[1]) range = range.map((ms) => ms + endMs - life[1]);
    const [from, to] = range?.map((ms) => new Date(ms).toISOString()) ?? [];
    const { items } = await get(`${path}/history`, { from, to, points: POINTS });
    life = [from ? life[0] : +new Date(items[0].time), endMs];
    // A plot takes its size from its place, which must be in view by then.
    $("#estimated").hidden = chart.parentElement.hidden = false;
    render("#history-table", historyTable(items));
    await drawHistory(chart, items, range ?? (items.length > 1 ? life : null));
    if (listening) return;
    listening = true;
    chart.on("plotly_relayout", ({ "xaxis.range[0]": from, "xaxis.range[1]": to }) => {
      if (!from) return;
      fill($("#range"), { days: "zoomed" });
      choose(...[from, to].map(readTime));
    });
  }, 30);

  $("#range").onchange = ({ target }) => {
    const end = life && Math.min(range?.[1] ?? Infinity, life[1]);
    if (end) target.value ? choose(end - target.value * DAY_MS, end) : choose(null);
  };
  action("shift", ({ by }) => {
    const width = range[1] - range[0];
    const end = Math.min(life[1], Math.max(life[0] + width, range[1] + by * width));
    return choose(end - width, end);
  });
}

/** plotly.js leaves out the parts of a time that are zero, and a bare date would be read as UTC. */
const readTime = (text) => +new Date(text.replace(" ", "T") + "0000-00-00T00:00".slice(text.length));
