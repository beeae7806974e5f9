import { Problem, get, getAll, may, send } from "../api.js";
import { messages, setup, startChooser } from "../devices.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { fill, onSubmit } from "../forms.js";
import { idFrom } from "../pack_form.js";
import { action, ask, confirmFirst, live, liveList, once, refresh } from "../shell.js";
import { empty, folded, table, unknown, when } from "../widgets.js";

const issued = new Map();
let feeds = [];
let vehicles = [];
let fleets = [];

const feedOf = (id) => feeds.find((feed) => feed.id === id);
const feedPath = ({ fleet, id }) => `/v1/fleets/${fleet}/feeds/${id}`;
const nameOf = (vehicle) => vehicle.name || vehicle.device;

const COLUMNS = [
  ["Vehicle", (vehicle) => html`${nameOf(vehicle)}<small class="under">${vehicle.device} · fleet ${vehicle.fleet}</small>`, "head"],
  ["Cells", ({ cells }) => cells ?? unknown("its messages do not show the count")],
  ["Pack voltage", ({ pack_voltage_v: volts }) => format.batteryVolts(volts)],
  ["First heard", ({ first_at: time }) => when(time)],
  ["Last data", ({ ignored, last_at: time }) => (ignored ? "Ignored" : time && when(time))],
  may("operator") && [
    "Actions",
    ({ id, ignored }) => html`<div class="row"><button class="small" data-do="adopt" data-id="${id}">Adopt</button>
      ${!ignored && html`<button class="small" data-do="ignore" data-id="${id}">Ignore</button>`}</div>`,
    "actions",
  ],
].filter(Boolean);

const card = (feed) => html`<section class="card stack" data-key="${feed.id}">
  <header><div><h2>${format.words(feed.source)} feed of fleet ${feed.fleet}</h2><p>${feed.id}</p></div>
    ${may("operator") && html`<div class="row">
      <button class="small" data-do="change" data-id="${feed.id}">Change</button>
      <button class="small" data-do="rotate" data-id="${feed.id}">Issue a new password</button>
      <button class="small danger" data-do="delete" data-id="${feed.id}">Delete</button></div>`}
  </header>
  <div class="halves">
    <div class="stack">${setup(feed, issued.get(feed.id))}
      ${folded("Over HTTP", html`<p>Post each message to <code>${location.origin}/v1/feed-messages?topic=TOPIC</code>,
        with the header <code>Authorization: Bearer</code> and the password.</p>`)}</div>
    <div class="stack">${messages(feed)}</div>
  </div>
</section>`;

liveList(null, async (_, paging, pager) => {
  const { items, next } = await get("/v1/waiting-vehicles", paging);
  vehicles = items;
  render("#waiting", [items.length ? table(COLUMNS, items, { key: ({ id }) => id }) : empty("No vehicle is waiting"), pager(next)]);
});

live(async () => {
  fleets = await getAll("/v1/fleets");
  feeds = (await Promise.all(fleets.map(({ id }) => getAll(`/v1/fleets/${id}/feeds`)))).flat();
  render("#feeds", feeds.map(card));
});

async function runChooser() {
  const [{ form, show, choice }, known] = await Promise.all([startChooser(), getAll("/v1/fleets")]);
  let changing;
  function edit(feed) {
    changing = feed;
    show(feed ?? { source: "tesla" });
    fill(form, { fleet: feed?.fleet ?? (known.length === 1 ? known[0].id : "") });
    form.elements.fleet.readOnly = Boolean(feed);
    render("#chooser-title", feed ? `Change ${feed.id}` : "Add a feed");
    render("#chooser-action", feed ? "Save" : "Add the feed");
  }
  render(
    "#fleet-ids",
    known.map(({ id }) => html`<option value="${id}"></option>`),
  );
  edit();
  action("change", ({ id }) => {
    edit(feedOf(id));
    form.elements.source.focus();
  });
  onSubmit(form, async ({ fleet }) => {
    if (!fleets.some(({ id }) => id === fleet)) fleets.push(await send("POST", "/v1/fleets", { id: fleet }));
    const feed = await (changing ? send("PUT", feedPath(changing), choice()) : send("POST", `/v1/fleets/${fleet}/feeds`, choice()));
    if (feed.mqtt) issued.set(feed.id, feed.mqtt);
    edit();
    await refresh();
    $(`[data-key="${feed.id}"]`)?.scrollIntoView();
  });
}

if (may("operator")) once(runChooser);

action("adopt", ({ id }) => {
  const vehicle = vehicles.find((each) => each.id === Number(id));
  // A pack's own device calls its batteries "2" or "279", which would do for many packs.
  const values = { id: idFrom(feedOf(vehicle.device) ? nameOf(vehicle) : `${vehicle.device} ${vehicle.name}`), cells: vehicle.cells };
  ask("#adopt", { title: `Adopt ${nameOf(vehicle)}`, values }, async (pack) => {
    // Without a count of cells, only a pack that exists can be meant.
    if (pack.cells != null) {
      const described = { ...pack, fleet: vehicle.fleet, vehicle: nameOf(vehicle).slice(0, 200), model: "auto" };
      await send("POST", "/v1/packs", described).catch((error) => {
        if (!(error instanceof Problem && error.status === 409)) throw error;
      });
    }
    await send("POST", `/v1/waiting-vehicles/${id}/adoption`, { pack: pack.id }).catch((error) => {
      throw error.status === 404 && pack.cells == null ? new Problem(422, "a new pack needs its count of cells") : error;
    });
    return `Pack ${pack.id} has adopted it.`;
  });
});

action("ignore", ({ id }) =>
  confirmFirst("Ignore this vehicle?", "What was kept for it is deleted, and no more is kept.", async () => {
    await send("DELETE", `/v1/waiting-vehicles/${id}`);
  }),
);

action("rotate", ({ id }) =>
  confirmFirst("Issue a new password?", "The feed is disconnected until it is given the new one.", async () => {
    issued.set(id, await send("POST", `${feedPath(feedOf(id))}/credential`));
  }),
);

action("delete", ({ id }) =>
  confirmFirst("Delete this feed?", "Its packs keep their samples. Those of its waiting vehicles are deleted.", async () => {
    await send("DELETE", feedPath(feedOf(id)));
  }),
);
