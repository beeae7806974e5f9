import { get, may } from "../api.js";
import "../add_logs.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { GRADES } from "../grades.js";
import { live, liveList } from "../shell.js";
import { SIGMAS, cellPath, empty, figure, icon, meter, packPath, packStatus, table, tile, unknown, when } from "../widgets.js";

function headline({ vehicles, by_status: { critical, warning, no_data: unjudged, ok } }) {
  const needy = critical + warning;
  const verb = needy === 1 ? "needs" : "need";
  if (needy) return `${format.number(needy)} of ${format.count(vehicles, "vehicle")} ${verb} attention`;
  if (unjudged) return `No warnings, but too little is known of ${format.count(unjudged, "vehicle")}`;
  return ok ? "No vehicle needs attention" : "Fleet";
}

function statusTiles({ by_status: counts }) {
  const vehicles = (status, label, tone, note) => {
    const amount = counts[status];
    const value = html`<span class="toned">${format.number(amount)}</span>
      <small>${amount === 1 ? "vehicle" : "vehicles"}</small>`;
    return tile({
      label,
      value,
      tone: amount ? tone : "neutral",
      note: amount ? note : "None",
      href: `/?status=${status}`,
    });
  };
  return [
    vehicles("critical", "Critical", "critical", "Act now"),
    vehicles("warning", "Warning", "warning", "Plan a check"),
    counts.no_data > 0 && vehicles("no_data", "Not known", "neutral", "Too little data to judge"),
    vehicles("ok", "OK", "good", "No warning"),
  ];
}

const reuseTile = (counts) =>
  tile({
    label: html`${icon("reuse")}Fit for reuse`,
    value: html`${format.number(counts.fit)} <small>${counts.fit === 1 ? "cell" : "cells"}</small>`,
    note: `By their data. ${format.number(counts["needs-test"])} to test, ${format.number(counts.unfit)} unfit.`,
    href: "/reuse?grade=fit",
  });

function reusable({ pack: { id, cells, grades } }) {
  if (!grades) return unknown("its cells have not been graded yet");
  const title = Object.entries(grades)
    .map(([grade, amount]) => `${GRADES[grade].label}: ${amount}`)
    .join(", ");
  const tally =
    !grades.fit && grades["needs-test"] > 0
      ? html`<span class="muted">${grades["needs-test"]} to test</span>`
      : html`${grades.fit} <small>of ${cells}</small>`;
  return html`<a class="plain" href="/reuse?pack=${id}" title="${title}">${tally}${meter(grades.fit / cells)}</a>`;
}

function identity({ pack, vehicle, first }) {
  const name = first ? (vehicle.vehicle ?? pack.name ?? pack.id) : (pack.name ?? pack.id);
  const kind =
    pack.chemistry === "lead-acid"
      ? "Lead-acid"
      : `${format.chemistry(pack.chemistry)} · ${format.count(pack.cells, "cell")}`;
  const own = pack.name ?? pack.id;
  return html`<a href="${packPath(pack.id)}">${name}</a>
    <small class="under">${own !== name && `${own} · `}${kind}</small>`;
}

function cause({ pack }) {
  const alert = pack.worst_alert;
  if (pack.error && alert?.severity !== "critical") {
    return html`<b>Cannot be estimated</b><small class="under">${format.sentence(pack.error)}</small>`;
  }
  if (pack.soh_c != null && pack.soh_c < pack.soh_limit && (alert?.severity ?? "info") === "info") {
    const why = `Our best estimate of its health is under the fleet's limit of ${format.percent(pack.soh_limit)}.`;
    return html`<b>Probably worn</b><small class="under">${why}</small>`;
  }
  if (!alert) {
    if (pack.soh_c != null && pack.soh_c - SIGMAS * pack.soh_c_sd < pack.soh_limit)
      return html`<small class="under">Near the limit of ${format.percent(pack.soh_limit)}: it may be worn already.</small>`;
    if (pack.status === "ok" && pack.soh_c == null) return html`<small class="under">Judged by how it starts the engine.</small>`;
    const why = pack.latest_at ? `Its health is not known: ${pack.soh_c_unknown}.` : "No readings have come yet.";
    return pack.soh_c == null && html`<small class="under">${why}</small>`;
  }
  const more = [pack.open_alerts > 1 && `+${pack.open_alerts - 1} more`, alert.acknowledged && "acknowledged"].filter(
    Boolean,
  );
  const target = alert.cell != null && pack.cells > 1 ? cellPath(pack.id, alert.cell) : packPath(pack.id);
  return html`<a class="plain" href="${target}"><b>${alert.title}</b></a> <small>${more.join(" · ")}</small>
    <small class="under">${format.sentence(alert.message)}</small>`;
}

const gauge = (value, sd, reason) => [figure(format.percent, value, sd, reason), meter(value)];

const COLUMNS = [
  ["Vehicle", identity, "head"],
  ["Status", ({ pack }) => packStatus(pack.status), "status"],
  ["Why", cause, "words"],
  ["Charge", ({ pack }) => html`<span class="info">${gauge(pack.soc, pack.soc_sd, pack.soh_c_unknown)}</span>`],
  [
    "Health",
    ({ pack }) =>
      html`<span class="${pack.soh_c < pack.soh_limit && "warning"}">${gauge(pack.soh_c, pack.soh_c_sd, pack.soh_c_unknown)}</span>`,
  ],
  ["Fit for reuse", reusable],
  [
    "Last data",
    ({ pack }) => html`<span class="muted">${pack.latest_at ? when(pack.latest_at) : "never"}</span>
    ${pack.estimated_by === "vehicle" && html`<small class="under">on board</small>`}`,
    "tight aside",
  ],
];

function nothing(totals) {
  if (totals.vehicles) return empty("No vehicle matches");
  const how = may("operator")
    ? html`<a href="/add-pack">Add a pack</a>, then connect its vehicle or upload a log.`
    : "An operator can add one.";
  return empty("There are no packs yet", html`<p>${how}</p>`);
}

liveList($("#filters"), async (filters, paging, pager) => {
  const { totals, items, next } = await get("/v1/overview", { ...filters, ...paging });
  const groups = items.map((vehicle) => vehicle.packs.map((pack, place) => ({ pack, vehicle, first: !place })));
  render("#headline", headline(totals));
  render("#extent", `${format.count(totals.packs, "pack")} with ${format.count(totals.cells, "cell")}`);
  render("#statuses", statusTiles(totals));
  render("#vehicles", [
    items.length
      ? table(COLUMNS, groups, { key: ({ pack }) => pack.id, look: "folds vehicles", groups: true })
      : nothing(totals),
    pager(next),
  ]);
});

live(async () => render("#reusable", reuseTile((await get("/v1/reuse-candidates", { limit: 1 })).counts)), 15);
