import { get } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { liveList } from "../shell.js";
import { empty, packPath } from "../widgets.js";

const UNITS = { ah: "Ah", v: "V", a: "A", c: "°C", s: "s", km: "km", mm: "mm", kwh: "kWh", ohm: "Ω" };

const NAMES = { digest_day: "Summary on", digest_hour: "Summary's hour", min_severity: "Alerts from", email: "E-mail" };

const label = (name) =>
  Object.hasOwn(NAMES, name) ? NAMES[name] : format.words(name).replace(/ (\w+)$/, (whole, last) => (Object.hasOwn(UNITS, last) ? ` (${UNITS[last]})` : whole));

function inWords(value, name) {
  if (value == null) return name === "fleets" ? "all" : "none";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return value.map((each) => inWords(each)).join(", ");
  return typeof value === "object" ? `(${listed(value)})` : String(value);
}

const listed = (details) =>
  Object.entries(details)
    .filter(([, value]) => value !== "(hidden)")
    .map(([name, value]) => `${label(name)}: ${inWords(value, name)}`)
    .join(" · ");

function entry({ id, at, by_name: name, by_kind: kind, address, action, method, path, subject, pack, details }) {
  // Where the log has no name for the thing, its id in the path is the next best.
  const thing = subject ?? (!pack && !/^\/(v1\/)?(sign-in|session)/.test(path) && path.split("/")[3]);
  return html`<li data-key="${id}">
    <div class="lead time"><time datetime="${at}">${format.moment(at)}</time></div>
    <div>
      <h3 title="${method} ${path}">${action}${pack && html` · <a href="${packPath(pack)}">${pack}</a>`}${thing && ` · ${thing}`}</h3>
      ${listed(details) && html`<p>${listed(details)}</p>`}
      <small>By ${kind === "key" && "the key "}<b>${name}</b>${address && `, from ${address}`}</small>
    </div>
  </li>`;
}

liveList($("#filters"), async (filters, paging, pager) => {
  const { items, next } = await get("/v1/changes", { ...filters, ...paging });
  const none = empty(filters.search ? "No change matches that" : "Nothing has been changed yet");
  render("#changes", items.length ? html`<ul class="entries">${items.map(entry)}</ul>${pager(next)}` : none);
});
