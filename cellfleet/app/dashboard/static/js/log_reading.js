// What the server understood of a log, in words.

import * as format from "./format.js";
import { facts, notice } from "./widgets.js";

const MOST_NAMES = 3;

const names = (all) => (all.length > MOST_NAMES ? `${all[0]} … ${all.at(-1)} (${all.length})` : all.join(", "));

/** The server names a setting by its command-line flag. Here it is a field of the form. */
export const inFormsWords = (form, message) =>
  message.replace(/--([a-z-]+)/g, (flag, name) => {
    const field = form.elements[name.replaceAll("-", "_")];
    return field ? `“${field.labels[0].textContent}”` : flag;
  });

export const doubts = (form, log) => [
  log.implausible.map((reason) => notice("critical", inFormsWords(form, format.sentence(reason)))),
  log.skipped.map(({ reason, count, first_row: row }) =>
    notice("warning", `${format.capital(reason)}: ${format.number(count)}, the first in row ${row}.`),
  ),
  log.assumptions.map((assumption) => notice("info", inFormsWords(form, format.sentence(assumption)))),
];

export const columnsRead = (log) =>
  facts([
    ["Read as", `${log.format}, ${log.layout}`],
    ...log.columns.map((read) => [format.words(read.role), names(read.names) + (read.unit && `, as ${read.unit}`)]),
    ["Positive current", log.positive],
  ]);
