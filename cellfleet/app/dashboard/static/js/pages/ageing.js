import { STRESSES, endOfLife, fade, kilometres, stress, warranty, years } from "../ageing.js";
import { drawBudget, drawHealth, nameOf, quarterOf, typeOf } from "../ageing_plots.js";
import { get, getAll, send, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { action, ask, liveList } from "../shell.js";
import { empty, figure, meter, packPath, table, tile } from "../widgets.js";

const FRESH_MS = 25_000;
const BY_AGE = { field: "age_years", unit: "years", digits: 1, lacking: "a date in service" };
const BY_DISTANCE = { field: "odometer_km", unit: "km", digits: 0, lacking: "an odometer" };
const ONLY = {
  worn: (pack) => pack.end_of_life.reached,
  fast: (pack) => pack.faster_than_type,
  warranty: (pack) => ["claim", "likely", "possible"].includes(pack.warranty?.state),
  hard: (pack) => pack.high_stresses.length > 0,
};

const filters = $("#filters");

// A whole fleet comes in one answer, so searching it and turning its pages ask the server nothing.
let kept = {};

const packs = (amount) => html`${format.number(amount)} <small>${amount === 1 ? "pack" : "packs"}</small>`;
const span = (low, high) => (low === high ? format.number(low) : `${format.number(low)} to ${format.number(high)}`);
const endOf = ({ quarter }) => format.month(new Date(quarter.slice(0, 4), 3 * quarter.at(-1), 0));
const isUndated = (pack) => pack.end_of_life.unknown != null;

function headline({ items, replacements }) {
  const worn = items.filter(ONLY.worn).length;
  const soon = Math.round(replacements[3].total);
  const by = `by ${endOf(replacements[3])}`;
  if (items.every(isUndated)) return "Too early to say how this fleet is ageing";
  if (!worn) return soon ? `About ${format.count(soon, "pack")} will wear out ${by}` : "No pack is known to be worn";
  const more = soon ? `, and about ${format.number(soon)} more ${by}` : "";
  return `${format.count(worn, "pack")} ${worn === 1 ? "is" : "are"} worn${more}`;
}

function tiles({ items, replacements, soh_limit: limit, fleet }, type) {
  const known = items.map((pack) => pack.soh_c).filter((health) => health != null).sort((a, b) => a - b);
  const typical = known[known.length >> 1];
  const inState = (state) => items.filter((pack) => pack.warranty?.state === state).length;
  const [worn, claims, year] = [items.filter(ONLY.worn).length, inState("claim"), replacements[3]];
  const listing = (only) => `${url("/ageing", { fleet, type, only })}#filters`;
  const undated = items.filter(isUndated).length;
  return [
    tile({
      label: "Typical health",
      value: figure(format.percent, typical),
      share: typical ?? null,
      note: `Known for ${format.number(known.length)} of ${format.count(items.length, "pack")}`,
    }),
    tile({ label: "Worn now", value: packs(worn), tone: worn ? "warning" : "neutral", note: `Under ${format.percent(limit)} health, by our best estimate`, href: listing("worn") }),
    tile({
      label: `Wearing out by ${endOf(year)}`,
      value: undated === items.length ? figure(format.number, null) : packs(Math.round(year.total)),
      note: [undated < items.length && `Very likely ${span(year.total_low, year.total_high)}. `, undated > 0 && `Not counted: ${format.number(undated)} with no date.`],
    }),
    tile({
      label: "Warranty claims now",
      value: packs(claims),
      tone: claims ? "warning" : "neutral",
      note: items.some((pack) => pack.warranty) ? `Before warranties end: ${format.number(inState("likely"))} likely, ${format.number(inState("possible"))} possible` : "No warranty is entered. See a pack's Settings",
      href: listing("warranty"),
    }),
  ];
}

const identity = (pack) => {
  const about = [typeOf(pack), years(pack.age_years), kilometres(pack.odometer_km)].filter(Boolean);
  return html`<a href="${packPath(pack.id)}">${nameOf(pack)}</a><small class="under">${about.join(" · ")}</small>`;
};

const lifeColumns = ({ soh_limit: limit }) => [
  ["Pack", identity, "head"],
  ["Health", (pack) => html`<span class="${ONLY.worn(pack) && "warning"}">${figure(format.percent, pack.soh_c, pack.soh_c_sd, pack.soh_c_unknown)}${meter(pack.soh_c)}</span>`],
  ["Health lost a year", fade],
  [`Reaches ${format.percent(limit)}`, endOfLife, "brief"],
  ["Warranty", warranty, "brief"],
  ["Hard use", (pack) => pack.high_stresses.map((name) => STRESSES[name].title).join(", "), "brief"],
];

const habitColumns = ({ usual_stresses: usual }) => [
  ["Pack", identity, "head"],
  ...Object.entries(STRESSES).map(([name, { title, measure }]) => [
    title,
    (pack) => html`${stress(pack, name)}${usual[name] != null && html`<small class="under">fleet ${measure(usual[name])}</small>`}`,
  ]),
  ["Advice", (pack) => pack.advice.map((advice) => html`<p>${advice}</p>`), "words"],
];

const habitsKey = html`<p class="key muted">${Object.values(STRESSES).map(({ title, meaning }) => html`<span><b>${title}:</b> ${meaning}.</span> `)}</p>`;

const QUARTERS = [
  ["Quarter", quarterOf, "head"],
  ["Expected", ({ expected }) => format.number(expected, 1)],
  ["Very likely", ({ low, high }) => span(low, high)],
  ["In all by then", ({ total }) => format.number(total, 1)],
  ["Very likely, in all", ({ total_low: low, total_high: high }) => span(low, high)],
];

function offer(selector, options, chosen) {
  render(selector, options.map(([value, text]) => html`<option value="${value}">${text}</option>`));
  $(selector).value = chosen ?? "";
  $(selector).hidden = options.length < 2;
}

function showWhole(report, type) {
  const last = report.replacements.at(-1);
  render("#headline", headline(report));
  render("#extent", `${format.count(report.items.length, "pack")} in service. A pack is worn under ${format.percent(report.soh_limit)} health. Each range should hold nine times in ten.`);
  render("#tiles", tiles(report, type));
  render("#budget-note", `Packs that will reach the limit, if their work stays the same: very likely ${span(last.total_low, last.total_high)} by ${endOf(last)}. Those that are worn now, or have no date, come on top.`);
  render("#budget-table", table(QUARTERS, report.replacements, { look: "" }));
  return Promise.all([drawHealth("#by-age", report, BY_AGE), drawHealth("#by-distance", report, BY_DISTANCE), drawBudget(report)]);
}

async function fetchReport(wanted, type) {
  const fleets = await getAll("/v1/fleets");
  const fleet = wanted ?? fleets.toSorted((a, b) => b.packs - a.packs)[0]?.id;
  const report = fleet && (await get(`/v1/fleets/${encodeURIComponent(fleet)}/ageing`, { type }));
  const types = report?.types.length > 1 || type ? report?.types ?? [] : [];
  offer("#fleet-choice", fleets.map(({ id, name }) => [id, name ?? id]), fleet);
  offer("#type-choice", [["", "All types"], ...types.map((each) => [each, each])], type);
  Object.assign($("#fleet-history"), { href: `/v1/fleets/${encodeURIComponent(fleet)}/history?format=csv`, hidden: !fleet });
  return report;
}

function showPacks(report, { view, only, search }, { cursor = 0, limit }, pager) {
  const text = search?.toLowerCase() ?? "";
  const isWanted = (pack) => (ONLY[only]?.(pack) ?? true) && [pack.id, pack.name, pack.vehicle].some((name) => name?.toLowerCase().includes(text));
  const listed = report.items.filter(isWanted);
  const end = Number(cursor) + limit;
  const rows = table((view ? habitColumns : lifeColumns)(report), listed.slice(Number(cursor), end), { key: ({ id }) => id });
  render("#packs", [view && habitsKey, listed.length ? rows : empty("No pack matches"), pager(end < listed.length ? end : null)]);
}

liveList(
  filters,
  async ({ fleet, type, ...wanted }, paging, pager) => {
    const isFresh = kept.fleet === fleet && kept.type === type && Date.now() - kept.at < FRESH_MS;
    if (!isFresh) kept = { fleet, type, report: await fetchReport(fleet, type), at: Date.now() };
    const { report } = kept;
    const hasPacks = report?.items.length > 0;
    $("#report").hidden = !hasPacks;
    $("#no-packs").hidden = hasPacks;
    $("[data-do=limit]")?.toggleAttribute("hidden", !report);
    if (!hasPacks) {
      render("#headline", "Ageing");
      render("#extent", "");
      return render("#no-packs", empty("There are no packs in service here"));
    }
    showPacks(report, wanted, paging, pager);
    if (!isFresh) await showWhole(report, type);
  },
  { limit: 15, periodS: 30 },
);

$("#scope").onchange = ({ target }) => {
  filters.elements.type.value = "";
  filters.elements[target.dataset.sets].value = target.value;
  filters.dispatchEvent(new Event("input"));
};

action("limit", () =>
  ask("#limit", { values: kept.report }, async (values) => {
    await send("PATCH", `/v1/fleets/${kept.report.fleet}`, values);
    kept.at = 0;
    return "Saved.";
  }),
);
