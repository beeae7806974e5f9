// A matched set, as it is shown when proposed and when saved.

import { ampHours } from "./bench_tests.js";
import { html } from "./dom.js";
import * as format from "./format.js";
import { gradeBadge, physicalPath } from "./grades.js";

export const energyOf = (kwh) => (kwh >= 1 ? `${format.number(kwh, 2)}\u00a0kWh` : `${format.number(1000 * kwh)}\u00a0Wh`);
export const voltsOf = (set) => `${format.number(set.nominal_voltage_v, 1)}\u00a0V`;

export function layoutOf({ series, parallel, cells_per_module: size, chemistry }) {
  const parts = format.count(series * parallel, `${format.chemistry(chemistry)} ${size > 1 ? "module" : "cell"}`);
  const named = size > 1 ? `${parts} of ${size} cells` : parts;
  if (series > 1 && parallel > 1) return `${named}: ${series} steps in series, each of ${parallel} in parallel`;
  return named + (series > 1 ? " in series" : parallel > 1 ? " in parallel" : "");
}

/** As on the labels: A to Z, then AA. */
const letters = (place) =>
  (place >= 26 ? letters(Math.floor(place / 26) - 1) : "") + String.fromCharCode(65 + (place % 26));

function part(cells, mark) {
  const [first] = cells;
  const name = cells.length > 1 ? `module ${first.module}` : `cell ${first.cell}`;
  const doubtful = cells.find(({ grade }) => grade === "unfit") ?? cells.find(({ grade = "fit" }) => grade !== "fit");
  return html`<span><b>${mark}:</b> <a class="plain" href="${physicalPath(first.cell_id)}">${name}</a>
    <small class="under">${first.pack} · ${ampHours(Math.min(...cells.map((cell) => cell.capacity_ah)))}</small>
    ${doubtful && gradeBadge(doubtful.grade)}</span>`;
}

/** A box for each step in series, with the cells or modules that are in parallel there. */
export function wiringOf({ groups, series, parallel, cells_per_module: size }) {
  const step = (_, number) => {
    const own = groups.slice(number * size, (number + 1) * size);
    const marked = (_, place) =>
      part(
        own.map((group) => group[place]),
        `${number + 1}${parallel > 1 ? letters(place) : ""}`,
      );
    return html`<li>${own[0].map(marked)}</li>`;
  };
  return html`<ol class="groups">${Array.from({ length: series }, step)}</ol>`;
}
