import { getAll, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { onSubmit } from "../forms.js";
import { parsePlainly } from "../plain_reasons.js";
import { once } from "../shell.js";
import { badge, empty, figure, packPath, secret } from "../widgets.js";

const MOST_SHOWN = { alerts: 3, estimates: 5 };
const DAY_MS = 86_400_000;
const REDRAW_MS = 250;
const RETRY_MS = 5000;
const CHANGES = { opened: "New alert", escalated: "Alert got worse", closed: "Alert over", withdrawn: "False alarm" };

once(async () => {
  const fleets = await getAll("/v1/fleets");
  render("#history-fleet", fleets.map(({ id, name }) => html`<option value="${id}">${name ?? id}</option>`));
});

onSubmit($("#history"), ({ fleet, days, points }) => {
  const from = days && new Date(Date.now() - days * DAY_MS).toISOString();
  location.assign(url(`/v1/fleets/${encodeURIComponent(fleet)}/history`, { format: "csv", from, points }));
});

render("#stream-recipe", secret(`curl -N -H "Authorization: Bearer KEY" ${location.origin}/v1/stream`));
render(
  "#prometheus-recipe",
  secret(`scrape_configs:
  - job_name: cellfleet-packs
    scrape_interval: 2m
    scrape_timeout: 1m
    scheme: ${location.protocol.slice(0, -1)}
    metrics_path: /metrics/packs
    authorization: {credentials: KEY}
    static_configs: [{targets: ["${location.host}"]}]`),
);

const shown = { alerts: new Map(), estimates: new Map() };
let stream, redraw;

function draw() {
  redraw = null;
  const rows = Object.values(shown).flatMap((kept) => [...kept.values()].reverse());
  render("#arrivals", rows.length ? html`<ul class="entries">${rows}</ul>` : empty("No vehicle has reported yet"));
}

function show(kind, key, time, { pack, vehicle, name }, words) {
  const kept = shown[kind];
  kept.set(
    key,
    html`<li data-key="${kind}/${key}">
      <div class="lead time"><time datetime="${time}">${format.moment(time)}</time></div>
      <div><h3><a href="${packPath(pack)}">${name ?? vehicle ?? pack}</a></h3><p>${words}</p></div>
    </li>`,
  );
  if (kept.size > MOST_SHOWN[kind]) kept.delete(kept.keys().next().value);
  redraw ??= setTimeout(draw, REDRAW_MS);
}

/** A browser allows a site only six connections, so a tab that is out of view gives its own back. */
function listen() {
  stream?.close();
  if (document.hidden) return;
  stream = new EventSource("/v1/stream");
  const on = (event, handle) => stream.addEventListener(event, ({ data }) => handle(parsePlainly(data)));
  stream.onopen = () => render("#connection", badge("good", "Live"));
  stream.onerror = ({ target }) => {
    render("#connection", badge("warning", "Not connected"));
    if (target.readyState === EventSource.CLOSED) setTimeout(listen, RETRY_MS);
  };
  on("estimate", (item) => {
    const health = figure(format.percent, item.soh_c, item.soh_c_sd, item.soh_c_unknown);
    const words = html`Charge ${figure(format.percent, item.soc, item.soc_sd)} · Health ${health}`;
    if (item.time) show("estimates", item.pack, item.time, item, words);
  });
  for (const [change, title] of Object.entries(CHANGES)) {
    on(`alert.${change}`, (alert) =>
      show("alerts", alert.id, alert.ended_at ?? alert.started_at, alert, `${title}: ${alert.message}`),
    );
  }
}

document.addEventListener("visibilitychange", listen);
draw();
listen();
