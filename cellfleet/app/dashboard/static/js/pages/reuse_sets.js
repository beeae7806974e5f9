import { get } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { onSubmit } from "../forms.js";
import { cellName, decide, decideButton, offerPolicies } from "../grades.js";
import { action, once } from "../shell.js";
import { empty, facts } from "../widgets.js";

let asked;
let sets = [];

function card(set, place) {
  const member = (cell) =>
    html`<span>${cellName(cell)}<small class="under">${format.ampHours(cell.capacity_ah)}</small></span>`;
  const rating = set.rated_capacity_ah == null ? "" : `, rated ${set.rated_capacity_ah} Ah`;
  return html`<section class="card">
    <header>
      <div><h2>Set ${place + 1}</h2>
        <p>${asked.series}s${asked.parallel}p of ${format.chemistry(set.chemistry)}${rating}</p></div>
      ${decideButton(place, "Decide on this set", "")}
    </header>
    <div class="split">
      <ol class="groups">${set.groups.map((group) => html`<li>${group.map(member)}</li>`)}</ol>
      ${facts([
        ["Usable capacity", format.ampHours(set.usable_ah)],
        ["At the cautious end", format.ampHours(set.usable_low_ah)],
        ["A random pick would give", format.ampHours(set.random_usable_ah)],
        ["Spread of capacity", format.finePercent(set.capacity_spread)],
        ["Spread of resistance", format.finePercent(set.resistance_spread)],
      ])}
    </div>
  </section>`;
}

async function propose(layout) {
  const { items, available } = await get("/v1/matched-sets", layout);
  [asked, sets] = [layout, items];
  render("#available", `${format.count(sets.length, "set")} from ${format.count(available, "free fit cell")}`);
  const none = empty("Too few fit cells of one kind", html`<p>Try a smaller layout, or another policy.</p>`);
  render("#sets", sets.length ? sets.map(card) : html`<section class="card">${none}</section>`);
}

once(async () => {
  await offerPolicies();
  onSubmit($("#layout"), propose);
  $("#layout").requestSubmit();
});

action("decide", ({ which }) => decide(sets[which].groups.flat(), asked.policy, () => propose(asked)));
