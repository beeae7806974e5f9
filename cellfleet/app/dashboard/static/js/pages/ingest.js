import { get, may, send, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { action, confirmFirst, live, liveList, refresh, toast } from "../shell.js";
import { badge, empty, notice, packPath, table, tile, when } from "../widgets.js";

const BEHIND_S = 60;
const CAUSES = {
  malformed: "Unreadable",
  unknown_pack: "Unknown pack",
  mismatch: "Does not fit the pack",
  clock: "Wrong clock",
  wrong_topic: "Wrong topic",
};

const packLink = ({ pack }) => html`<a href="${packPath(pack)}">${pack}</a>`;

function verdict(health) {
  if (!health.receivers) return badge("critical", "Not receiving");
  if (!health.workers) return badge("critical", "Not estimating");
  if (health.packs_failing) return badge("warning", `${format.count(health.packs_failing, "pack")} failing`);
  return health.oldest_pending_s > BEHIND_S ? badge("warning", "Catching up") : badge("good", "Keeping up");
}

function tiles(health) {
  const causes = Object.entries(health.set_aside).filter(([, frames]) => frames);
  const running = (label, processes, job, lack) =>
    tile({
      label,
      value: format.number(processes),
      tone: processes ? "good" : "critical",
      note: processes ? job : lack,
    });
  return [
    running("Receivers", health.receivers, "Storing what vehicles send", "Messages wait, and are not stored yet"),
    running(
      "Workers",
      health.workers,
      `Estimating ${format.count(health.packs, "pack")}`,
      "Messages are stored, but no figure is updated",
    ),
    tile({
      label: "Messages waiting",
      value: format.number(health.frames_pending),
      tone: health.oldest_pending_s > BEHIND_S ? "warning" : "good",
      note: health.frames_pending
        ? `The oldest for ${format.duration(health.oldest_pending_s)}`
        : "All that is stored is estimated",
    }),
    tile({
      label: "Set aside",
      value: format.number(causes.reduce((total, [, frames]) => total + frames, 0)),
      tone: causes.length ? "warning" : "good",
      note:
        causes.map(([cause, frames]) => `${CAUSES[cause]}: ${format.number(frames)}`).join(" · ") ||
        "Every message was usable",
    }),
  ];
}

const FAILING = [
  ["Pack", packLink, "head"],
  ["Error", ({ error }) => error, "words"],
  ["Tries", ({ failures }) => failures],
];

const SERVICES = [
  ["Process", ({ kind, name }) => html`${format.capital(kind)}<small class="under">${name}</small>`, "head"],
  [
    "Counts",
    ({ figures }) =>
      Object.entries(figures).map(
        ([name, value]) => html`<span class="count">${format.words(name)} <b>${format.number(value)}</b></span> `,
      ),
    "words",
  ],
  ["Last seen", ({ seen_at: seen }) => when(seen)],
];

const FRAMES = [
  ["Pack", (frame) => (frame.cause === "unknown_pack" || !frame.fleet ? frame.pack : packLink(frame)), "head"],
  [
    "Why",
    ({ cause, reason }) => html`<b>${CAUSES[cause]}</b><small class="under">${format.sentence(reason)}</small>`,
    "words",
  ],
  ["Received", ({ received_at: received }) => when(received)],
  ["Size", ({ size_bytes: size }) => format.count(size, "byte")],
  [
    "Actions",
    ({ id }) => html`<div class="row">
    <a class="button small" href="/v1/set-aside/${id}/payload" download>Download</a>
    ${
      may("operator") &&
      html`<button class="small" data-do="retry" data-id="${id}">Try again</button>
      <button class="small danger" data-do="discard" data-id="${id}">Discard</button>`
    }</div>`,
    "actions",
  ],
];

live(async () => {
  const health = await get("/v1/ingest");
  render("#status", verdict(health));
  render("#tiles", tiles(health));
  render("#warnings", (health.warnings ?? []).map((text) => notice("warning", text)));
  $("#failing-card").hidden = !health.failing.length;
  render("#failing", table(FAILING, health.failing));
  if ($("#services"))
    render("#services", health.services.length ? table(SERVICES, health.services) : empty("None is running"));
});

liveList(
  null,
  async (_, paging, pager) => {
    const { items, next } = await get("/v1/set-aside", paging);
    if (may("operator")) $("#retry-all").hidden = !items.length;
    render("#frames", [
      items.length ? table(FRAMES, items, { key: ({ id }) => id }) : empty("Nothing is set aside"),
      pager(next),
    ]);
  },
  { limit: 20 },
);

action("retry", async ({ id }) => {
  await send("POST", `/v1/set-aside/${id}/retry`).finally(refresh);
  toast("The message is stored.");
});

action("retry-all", async () => {
  let [stored, left, cursor] = [0, 0, null];
  do {
    const answer = await send("POST", url("/v1/set-aside/retry", { cursor }));
    [stored, left, cursor] = [stored + answer.stored, left + answer.still_set_aside, answer.next];
  } while (cursor);
  toast(`${format.count(stored, "message")} stored, and ${format.number(left)} still set aside.`);
  await refresh();
});

action("discard", ({ id }) =>
  confirmFirst("Discard this message?", "Its readings are lost for good.", async () => {
    await send("DELETE", `/v1/set-aside/${id}`);
    return "Discarded.";
  }),
);
