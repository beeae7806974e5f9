import { may, send } from "../api.js";
import { ampHours } from "../bench_tests.js";
import { energyOf, layoutOf, voltsOf, wiringOf } from "../cell_sets.js";
import { html, render } from "../dom.js";
import * as format from "../format.js";
import { addressed, reasonList } from "../grades.js";
import { action, ask, confirmFirst, leaveFor, live } from "../shell.js";
import { empty, icon, notice, packPath, quoted, secret, tile } from "../widgets.js";

const PAPERS = { wiring: "Wiring sheet", labels: "Labels", certificate: "Certificate" };

let set;

function tiles() {
  const cells = set.groups.flat();
  const range = [set.cell_voltage_min_v, set.cell_voltage_max_v].map((v) => format.number(v * set.groups.length, 1));
  const tested = cells.filter((cell) => cell.tested).length;
  return [
    { label: "Energy", value: energyOf(set.usable_kwh), note: `Very likely at least ${energyOf(set.usable_low_kwh)}` },
    { label: "Voltage", value: voltsOf(set), note: `From ${range[0]} V empty to ${range[1]} V full` },
    {
      label: "Capacity",
      value: ampHours(set.usable_ah),
      note: `Its parts differ by ${format.finePercent(set.capacity_spread)}`,
    },
    {
      label: "Cells graded fit",
      value: `${cells.filter(({ grade }) => grade === "fit").length} of ${cells.length}`,
      note: `Measured on a bench: ${tested || "none"}. Estimated: ${cells.length - tested || "none"}.`,
    },
  ].map(tile);
}

const buttons = () =>
  may("operator") &&
  !set.pack &&
  html`<div class="row"><button class="primary" data-do="enrol">Add it as a pack</button>
    <button class="danger" data-do="break-up">Break it up</button></div>`;

live(async () => {
  set = await addressed("/v1/sets");
  if (!set) {
    const hint = html`<p>It may have been broken up. See the <a href="/reuse/sets">saved sets</a>.</p>`;
    return render("#set", html`<section class="card">${empty("There is no such set", hint)}</section>`);
  }
  render("#name", set.name);
  render("#about", html`${layoutOf(set)}. Saved by ${set.by} on ${format.moment(set.at)}${quoted(set.note)}`);
  const paper = ([file, name]) => html`<a class="button" href="/v1/sets/${set.id}/${file}.pdf">${icon("report")}${name}</a>`;
  render("#papers", Object.entries(PAPERS).map(paper));
  const built = html`<p>It is now pack <a href="${packPath(set.pack)}">${set.pack}</a>. This is how it was built.</p>`;
  render(
    "#set",
    html`${set.pack && notice("good", built)}
    ${set.warnings.length > 0 && notice("critical", html`<b>Do not build this set.</b>${reasonList(set.warnings)}`)}
    <section class="tiles" aria-label="What it holds">${tiles()}</section>
    <section class="card">
      <header><div><h2>From the minus end to the plus end</h2><p>The marks are those on the labels.</p></div>${buttons()}</header>
      ${wiringOf(set)}
    </section>`,
  );
}, 30);

action("enrol", () =>
  ask("#enrol", { values: { name: set.name } }, async (values) => {
    const { mqtt } = await send("POST", `/v1/sets/${set.id}/pack`, values);
    render(
      "#issued",
      html`<section class="card stack"><h2>What its logger signs in with</h2>
        <p class="muted">The password is shown only now. You can also upload logs on the pack's page.</p>
        ${secret(JSON.stringify(mqtt, (_, value) => value ?? undefined, 2))}</section>`,
    );
  }),
);

action("break-up", () =>
  confirmFirst("Break this set up?", "Its cells go back to stock, and its printed papers no longer hold.", async () => {
    await send("DELETE", `/v1/sets/${set.id}`);
    await leaveFor("/reuse/sets");
  }),
);
