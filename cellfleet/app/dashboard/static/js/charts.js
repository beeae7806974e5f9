// Plots in the page's own colours. plotly.js is large, so it is fetched only when a page first draws.

import { Problem, page } from "./api.js";
import { refresh } from "./shell.js";

let library;

function loadLibrary() {
  library ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: page.plotly });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      library = null;
      reject(new Problem(0));
    };
    document.head.append(script);
  });
  return library;
}

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

/** plotly.js knows no time zones, so it is given the reader's own clock. `new Date(text)` reads it back. */
export function localTime(time) {
  const date = new Date(time);
  return new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, -1);
}

export const axis = (more) => ({
  gridcolor: colour("line"),
  zeroline: false,
  showline: false,
  fixedrange: true,
  nticks: 5,
  ticklabelstandoff: 6,
  ...more,
});

const TICK_FORMATS = [
  { dtickrange: [null, 59_999], value: "%H:%M:%S\n%-d %b" },
  { dtickrange: [60_000, 86_399_999], value: "%H:%M\n%-d %b" },
  { dtickrange: [86_400_000, 20 * 86_400_000], value: "%-d %b\n%Y" },
];

export const timeAxis = (more) =>
  axis({
    type: "date",
    showgrid: false,
    nticks: 0,
    tickangle: 0,
    tickformatstops: TICK_FORMATS,
    hoverformat: "%-d %b %Y, %H:%M",
    ...more,
  });

export const line = (x, y, tone, more) => ({
  x,
  y,
  mode: "lines",
  line: { color: colour(tone), width: 1.6 },
  showlegend: false,
  ...more,
});

/** One closed outline for each stretch that is known, so that no band is drawn across an unknown one. */
export function band(x, low, high, tone, more) {
  const [xs, ys] = [[], []];
  let stretch = [];
  for (let row = 0; row <= x.length; row++) {
    if (low[row] != null) {
      stretch.push(row);
    } else if (stretch.length) {
      const back = stretch.toReversed();
      xs.push(...[...stretch, ...back].map((each) => x[each]), null);
      ys.push(...stretch.map((each) => high[each]), ...back.map((each) => low[each]), null);
      stretch = [];
    }
  }
  return line(xs, ys, tone, {
    line: { width: 0 },
    fill: "toself",
    fillcolor: `${colour(tone)}2e`,
    hoverinfo: "skip",
    ...more,
  });
}

/** A note placed on the plot's own area, from 0 to 1 each way. plotly.js reads markup in it: no users' text. */
export const label = (text, x, y, more) => ({ text, x, y, xref: "paper", yref: "paper", showarrow: false, ...more });

/** Users' text, safe where plotly.js reads markup or a template. */
export const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

/** A dotted line across the plot, for a limit. */
export const level = (y) => ({
  type: "line",
  xref: "paper",
  x0: 0,
  x1: 1,
  y0: y,
  y1: y,
  line: { color: colour("critical"), width: 1, dash: "dot" },
});

export async function draw(element, traces, layout) {
  const plotly = await loadLibrary();
  const look = {
    height: parseInt(getComputedStyle(element).minHeight),
    margin: { l: 46, r: 8, t: 24, b: 42 },
    font: { family: getComputedStyle(element).fontFamily, size: 11.5, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("edge"), font: { color: colour("ink") } },
    legend: {
      orientation: "h",
      x: 1,
      xanchor: "right",
      y: 1,
      yanchor: "bottom",
      itemclick: false,
      itemdoubleclick: false,
    },
  };
  const config = { responsive: true, displayModeBar: false, showTips: false, doubleClick: false };
  await plotly.react(element, traces, { ...look, ...layout }, config);
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", refresh);
