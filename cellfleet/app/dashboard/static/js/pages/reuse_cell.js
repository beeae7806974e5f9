import { getAll } from "../api.js";
import { ampHours, showTests } from "../bench_tests.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { DECISIONS, addressed, decide, decideButton, decisionOf, gradeBadge, reasonList, setLink } from "../grades.js";
import { action, live } from "../shell.js";
import { cellPath, empty, facts, figure, icon, notice, packPath, quoted } from "../widgets.js";

let cell;

function whereabouts() {
  const { pack, cell: position, to } = cell.placements.at(-1);
  const link = html`<a href="${cellPath(pack, position)}">cell ${position} of ${pack}</a>`;
  if (to) return `On the shelf since ${format.moment(to)}`;
  if (cell.in_stock) return html`In stock, as ${link}, which is retired`;
  return html`In use, ${cell.installed ? "as" : "in parallel with others as"} ${link}`;
}

const event = (time, what, by, note) => ({
  time: time ? new Date(time) : 0,
  markup: html`<li><div><p>${what}</p>
    <small>${format.moment(time) ?? "From the start"}${by && `, by ${by}`}${quoted(note)}</small></div></li>`,
});

function life(decisions) {
  const moves = cell.placements.flatMap(({ pack, cell: position, from, to, by, note }) => {
    const link = html`<a href="${packPath(pack)}">${pack}</a>`;
    const arrival = event(from, html`${from ? "Put into" : "In"} ${link} as cell ${position}`, by, note);
    return to ? [arrival, event(to, html`Taken out of ${link}`)] : [arrival];
  });
  const decided = decisions.map(({ at, decision, allotted_to: allotted, by, note }) =>
    event(at, `${DECISIONS[decision]}${allotted ? ` for ${allotted}` : ""}`, by, note),
  );
  return [...moves, ...decided].sort((one, other) => one.time - other.time).map(({ markup }) => markup);
}

live(async () => {
  cell = await addressed("/v1/cells");
  $("#found").hidden = !cell;
  const hint = html`<p>Look for it among the <a href="/reuse">cells</a>.</p>`;
  render("#missing", !cell && html`<section class="card">${empty("There is no such cell", hint)}</section>`);
  if (!cell) return;
  const path = `/v1/cells/${cell.cell_id}`;
  const [first] = cell.placements;
  render("#name", cell.serial ? `Cell ${cell.serial}` : `Cell ${first.cell} from ${first.pack}`);
  render("#about", html`${format.chemistry(cell.chemistry)} · ${whereabouts()}`);
  render("#papers", html`<a class="button" href="${path}/report">${icon("report")}Report</a>`);
  render("#grade", gradeBadge(cell.grade));
  render(
    "#reuse",
    html`${reasonList(cell.reasons)}${cell.tests.map((test) => notice("info", format.sentence(test)))}
    <div class="row spread"><div>${decisionOf(cell) ?? html`<span class="muted">Undecided</span>`}</div>
      ${setLink(cell, "") ?? decideButton("this", cell.decision ? "Change" : "Decide", "primary")}</div>`,
  );
  render(
    "#condition",
    facts([
      [cell.tested ? "Capacity, measured" : "Capacity, estimated", ampHours(cell.capacity_ah, cell.capacity_sd_ah)],
      ["Of its capacity when new", figure(format.finePercent, cell.soh_c, cell.soh_c_sd)],
      ["Resistance", format.milliohms(cell.resistance_ohm)],
      ["Full charges seen", format.number(cell.full_cycles)],
      ["Highest temperature seen", format.celsius(cell.temperature_max_c)],
      ["Module", cell.module],
      ["Code on its label", html`<code>${cell.cell_id}</code>`],
    ]),
  );
  const [decisions] = await Promise.all([getAll("/v1/reuse-decisions", { cell_id: cell.cell_id }), showTests(path)]);
  render("#life", life(decisions));
}, 15);

action("decide", () => decide([cell]));
