import { get, getAll, send } from "../api.js";
import { messages, setup, sourceOptions } from "../devices.js";
import { $, html, render } from "../dom.js";
import { fill, onSubmit } from "../forms.js";
import { credential, offerModels } from "../pack_form.js";
import { live, once } from "../shell.js";
import { icon, packPath } from "../widgets.js";

const form = $("#new-pack");
let sources;

once(async () => {
  const [models, fleets, known] = await Promise.all([offerModels(), getAll("/v1/fleets"), getAll("/v1/sources")]);
  sources = known;
  render("[name=source]", [html`<option value="">Logs, or a cellfleet unit</option>`, sourceOptions(sources)]);
  render(
    "#fleets",
    fleets.map(({ id }) => html`<option value="${id}"></option>`),
  );
  fill(form, { model: "auto", fleet: form.elements.fleet.value || (fleets.length === 1 ? fleets[0].id : "") });
  form.elements.model.onchange = ({ target }) => {
    const leadAcid = models.find(({ id }) => id === target.value)?.chemistry === "lead-acid";
    $("#lead-acid").hidden = $("#lead-acid").disabled = !leadAcid;
    if (leadAcid) fill(form, { cells: 1 });
  };
});

function showAdded(pack, connecting) {
  render(
    "#added",
    html`<h2>${pack.id} is ready for data</h2>
    ${connecting}
    <p class="row">
      <a class="button ${!pack.source && "primary"}" href="${packPath(pack.id)}/data">${icon("upload")}Upload a log</a>
      <a class="button" href="${packPath(pack.id)}">Open the pack</a>
      <a class="button" href="/add-pack">Add another</a>
    </p>`,
  );
}

async function showDevice(pack) {
  const { device } = await get(`/v1/packs/${pack.id}/device`);
  const mapping =
    pack.source === "custom" &&
    html`<p>Then <a href="${packPath(pack.id)}/device">say where its readings are</a> in the messages that come.</p>`;
  showAdded(pack, html`<div class="stack">${setup(device, pack.mqtt)}${mapping}</div>
    <h3>Its messages</h3><div id="messages" class="stack">${messages(device)}</div>`);
}

onSubmit(form, async (values) => {
  // Another device starts with the example's mapping, so that its messages show and can be mapped.
  const mapping = values.source === "custom" ? sources.find(({ id }) => id === "custom").mapping : null;
  const pack = await send("POST", "/v1/packs", { ...values, mapping });
  showAdded(pack, [html`<p>Its vehicle can publish over MQTT at once, with this credential.</p>`, credential(pack.mqtt)]);
  if (pack.source) await live(() => showDevice(pack), 2)();
  form.hidden = true;
  $("#added").hidden = false;
  $("#added").focus();
});
