// The REST API, as the browser's session.

import { parsePlainly } from "./plain_reasons.js";

/** What the server wrote on <body>: the role, the CSRF token, and the pack and cell of this page. */
export const page = document.body.dataset;

const ROLES = ["viewer", "operator", "admin"];
const PATIENCE_MS = 60_000;

export const may = (role) => ROLES.indexOf(page.role) >= ROLES.indexOf(role);

/** `status` is 0 if no answer came. */
export class Problem extends Error {
  constructor(status, detail = status ? `the server answered ${status}` : "the server cannot be reached") {
    super(`${detail[0].toUpperCase()}${detail.slice(1)}${/[.?!]$/.test(detail) ? "" : "."}`);
    this.status = status;
  }
}

export function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export async function call(path, options) {
  let answer, text;
  try {
    answer = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
    text = await answer.text();
  } catch {
    throw new Problem(0);
  }
  // An answer with no body can warn only in a header.
  const warning = answer.headers.get("Cellfleet-Warning");
  return bodyOf(answer.status, text) ?? (warning && { warning });
}

export function bodyOf(status, text) {
  let body = null;
  try {
    body = parsePlainly(text);
  } catch {
    // An empty answer, or a proxy's own error page.
  }
  if (status >= 200 && status < 300) return body;
  if (status === 401 && page.role) {
    location.assign(url("/sign-in", { next: location.pathname + location.search }));
  }
  throw new Problem(status, body?.detail);
}

export const get = (path, query) => call(url(path, query));

export function send(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": page.csrf };
  return call(path, { method, headers, body: JSON.stringify(body) });
}

/** Every item of a list that is known to be short. */
export async function getAll(path, query) {
  const items = [];
  let cursor;
  do {
    const answer = await get(path, { ...query, cursor, limit: 1000 });
    items.push(...answer.items);
    cursor = answer.next;
  } while (cursor);
  return items;
}
