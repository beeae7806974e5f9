// The small pieces that pages are made of.

import { html } from "./dom.js";
import * as format from "./format.js";

/** Margins and bands are 90 % intervals, as in forecasts and the default policy's reasons. */
export const SIGMAS = 1.645;

export const packPath = (pack) => `/packs/${encodeURIComponent(pack)}`;
export const cellPath = (pack, cell) => `${packPath(pack)}/cells/${cell}`;
export const typePath = (fleet, type) => `/types?${new URLSearchParams({ fleet, type })}`;

export const icon = (name) => html`<svg class="icon" aria-hidden="true"><use href="#i-${name}"/></svg>`;

/** A tone is good, info, warning, critical or neutral. Each has its own colour and its own shape. */
export const badge = (tone, text = format.capital(tone)) =>
  html`<span class="badge ${tone}">${icon(tone)}${text}</span>`;

export const notice = (tone, content) => html`<div class="notice ${tone}">${icon(tone)}<div>${content}</div></div>`;

export const empty = (title, more) => html`<div class="empty"><b>${title}</b>${more}</div>`;

export const unknown = (reason) => html`<span class="unknown" title="${format.sentence(reason)}">unknown</span>`;

export const when = (time) => html`<time datetime="${time}" title="${format.moment(time)}">${format.ago(time)}</time>`;

/** A figure with its margin, or "unknown". A margin is never rounded down to none. */
export function figure(measure, value, sd, reason) {
  if (value == null) return unknown(reason);
  const step = 10 ** -measure.digits / measure.scale;
  const margin = sd != null && html` <small>±\u00a0${measure.bare(Math.max(SIGMAS * sd, step))}</small>`;
  return html`${measure(value)} ${margin}`;
}

export const meter = (share) =>
  share != null && html`<span class="meter"><i style="width: ${Math.min(100, 100 * share).toFixed(1)}%"></i></span>`;

export function tile({ label, value, note, tone, href, share }) {
  // With a meter, the tone only colours it.
  const mark = tone && share === undefined && icon(tone);
  const content = html`<span>${mark}${label}</span><strong>${value}</strong>${meter(share)}<small>${note}</small>`;
  return href
    ? html`<a class="card tile ${tone}" href="${href}">${content}</a>`
    : html`<div class="card tile ${tone}">${content}</div>`;
}

/** Names and values. A null value is unknown; leave a pair out by giving false in its place. */
export function facts(pairs) {
  const fact = ([name, value]) => html`<div><dt>${name}</dt><dd>${value ?? unknown()}</dd></div>`;
  return html`<dl class="facts">${pairs.filter(Boolean).map(fact)}</dl>`;
}

/**
 * A column is [title, cell(item), kind]. The kind "head" names the row; the others are classes in figures.css.
 * With `groups`, each item is a list of rows that belong together.
 */
export function table(columns, items, { key, look = "folds", tall = false, groups = false } = {}) {
  const cell = ([title, content, kind = "tight"], item) =>
    kind === "head"
      ? html`<th scope="row">${content(item)}</th>`
      : html`<td class="${kind}" data-label="${typeof title === "string" && title}">${content(item)}</td>`;
  const row = (item) => html`<tr data-key="${key?.(item)}">${columns.map((column) => cell(column, item))}</tr>`;
  const body = (rows) => html`<tbody data-key="${groups && key(rows[0])}">${rows.map(row)}</tbody>`;
  const titles = columns.map(
    ([title, , kind]) =>
      html`<th scope="col">${kind === "actions" ? html`<span class="spoken">${title}</span>` : title}</th>`,
  );
  return html`<div class="table ${tall && "tall"}" ${tall && html`tabindex="0"`}><table class="${look}">
    <thead><tr>${titles}</tr></thead>${(groups ? items : [items]).map(body)}</table></div>`;
}

export const folded = (summary, content) =>
  html`<details class="quiet"><summary>${summary}</summary>${content}</details>`;

export const quoted = (note) => note && html`: <q>${note}</q>`;

/** Something that the server shows only once. */
export const secret = (text) => html`<pre>${text}</pre>
  <p><button type="button" class="small" data-do="copy" data-text="${text}">Copy</button></p>`;

const STATUSES = { ok: ["good", "OK"], no_data: ["neutral", "Not known"] };

export const packStatus = (status) => badge(...(STATUSES[status] ?? [status]));
