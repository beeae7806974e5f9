// A pack's uploads, and taking an upload or a stretch of time back.

import { Problem, get, may, send, url } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { onSubmit } from "./forms.js";
import { PACK } from "./pack_heading.js";
import { action, confirmFirst, liveList } from "./shell.js";
import { empty, table } from "./widgets.js";

const CONSEQUENCE = "The samples are deleted for good, and the pack's estimates and alerts are made again without them.";

const COLUMNS = [
  ["Log", ({ name, id }) => name ?? id, "head"],
  ["Covers", ({ first_at: first, last_at: last }) => `${format.moment(first)} to ${format.moment(last)}`, "words"],
  [
    "Samples",
    ({ samples, conflicting_samples: conflicts }) =>
      `${format.number(samples)}${conflicts ? `, ${format.number(conflicts)} in conflict` : ""}`,
    "words",
  ],
  ["Uploaded", ({ uploaded_at: at, uploaded_by: by }) => `${format.moment(at)} by ${by}`, "words"],
  [
    "Actions",
    ({ id }) => may("operator") && html`<button class="small" data-do="take-back" data-id="${id}">Take back</button>`,
    "actions",
  ],
];

const takeBack = (title, path) =>
  confirmFirst(title, CONSEQUENCE, async () => {
    await send("DELETE", path);
    return "Taken back.";
  });

export function watchUploads() {
  liveList(
    null,
    async (_, paging, pager) => {
      const { items, next } = await get(`${PACK}/uploads`, paging);
      render("#uploads", [items.length ? table(COLUMNS, items, { key: ({ id }) => id }) : empty("None yet"), pager(next)]);
    },
    { limit: 10 },
  );
  if (!may("operator")) return;
  action("take-back", ({ id }) => takeBack("Take this upload back?", `${PACK}/uploads/${id}`));
  onSubmit($("#take-back"), ({ from, to }) => {
    // The form gives minutes, and the last one is included whole.
    const [first, last] = [new Date(from), new Date(new Date(to).getTime() + 59_999)];
    if (first > last) throw new Problem(422, "the start is later than the end");
    const range = { from: first.toISOString(), to: last.toISOString() };
    takeBack(`Take back ${format.moment(range.from)} to ${format.moment(range.to)}?`, url(`${PACK}/telemetry`, range));
  });
}
