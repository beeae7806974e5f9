import { get, may, send } from "../api.js";
import { ampHours } from "../bench_tests.js";
import { energyOf, layoutOf, voltsOf, wiringOf } from "../cell_sets.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { onSubmit } from "../forms.js";
import { decide, decideButton, offerPolicies, reasonList, setPath } from "../grades.js";
import { action, ask, leaveFor, liveList, once } from "../shell.js";
import { empty, facts, packPath, table, when } from "../widgets.js";

const FIELDS = { size: ["volts", "kwh"], wiring: ["series", "parallel"] };
const SAVED = [
  ["Set", (set) => html`<a href="${setPath(set.id)}">${set.name}</a>`, "head"],
  ["Made of", layoutOf, "words"],
  ["Voltage", voltsOf],
  ["Energy", (set) => energyOf(set.usable_kwh)],
  [
    "State",
    (set) =>
      set.pack
        ? html`Now pack <a href="${packPath(set.pack)}">${set.pack}</a>`
        : html`To be built<small class="under">saved ${when(set.at)}</small>`,
    "brief",
  ],
];

const form = $("#layout");
let asked;
let sets = [];

function card(set, place) {
  const save = may("operator") && html`<button class="primary" data-do="save" data-which="${place}">Save this set</button>`;
  const kept = set.rated_capacity_ah && set.usable_ah / (set.rated_capacity_ah * set.parallel);
  return html`<section class="card">
    <header>
      <div><h2>Set ${place + 1}: ${voltsOf(set)}, ${energyOf(set.usable_kwh)}</h2>
        <p>${layoutOf(set)}.${!set.in_stock && " Some are still in a vehicle."}</p></div>
      ${set.in_stock ? save : decideButton(place, "Decide on this set", "")}
    </header>
    <div class="split">
      ${wiringOf(set)}
      ${facts([
        ["Energy, very likely at least", energyOf(set.usable_low_kwh)],
        ["Capacity", html`${ampHours(set.usable_ah)}${kept && `, ${format.percent(kept)} of new`}`],
        ["A random pick would hold", ampHours(set.random_usable_ah)],
        ["Capacities differ by", format.finePercent(set.capacity_spread)],
        ["Resistances differ by", format.finePercent(set.resistance_spread)],
      ])}
    </div>
  </section>`;
}

function none({ shortfalls }, { where, unit }) {
  if (shortfalls.length) return empty("No set of that size", reasonList(shortfalls));
  return empty(
    `No ${unit} ${where === "stock" ? "in stock " : ""}is fit and free`,
    html`<p><a href="/reuse/stock">Retire a pack</a> to put its cells in stock, or
      <a href="/reuse/tests">test a few</a> to settle their grades.</p>`,
  );
}

async function propose({ by, ...layout }) {
  const found = await get("/v1/matched-sets", layout);
  [asked, sets] = [layout, found.items];
  render("#available", `${format.count(sets.length, "set")} from ${format.count(found.available, "free fit cell")}`);
  render("#sets", sets.length ? sets.map(card) : html`<section class="card">${none(found, layout)}</section>`);
}

form.onchange = () => {
  for (const [by, names] of Object.entries(FIELDS)) {
    for (const field of names.map((name) => form.elements[name])) {
      field.disabled = field.parentElement.hidden = by !== form.elements.by.value;
    }
  }
};
form.onchange();

once(async () => {
  await offerPolicies();
  onSubmit(form, propose);
  form.requestSubmit();
});

liveList(
  null,
  async (_, paging, pager) => {
    const { items, next } = await get("/v1/sets", paging);
    $("#saved-card").hidden = !items.length && !paging.cursor;
    render("#saved", [table(SAVED, items, { key: ({ id }) => id }), pager(next)]);
  },
  { limit: 10, periodS: 30 },
);

action("decide", ({ which }) => decide(sets[which].groups.flat(), asked.policy, () => propose(asked)));

action("save", ({ which }) =>
  ask("#save", {}, async (values) => {
    const { groups, cells_per_module } = sets[which];
    const ids = groups.map((group) => group.map((cell) => cell.cell_id));
    const saved = await send("POST", "/v1/sets", { ...values, cells_per_module, groups: ids, policy: asked.policy });
    await leaveFor(setPath(saved.id));
  }),
);
