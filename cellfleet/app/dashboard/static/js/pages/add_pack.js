import { getAll, send } from "../api.js";
import { $, html, render } from "../dom.js";
import { fill, onSubmit } from "../forms.js";
import { credential, offerModels } from "../pack_form.js";
import { once } from "../shell.js";
import { icon, packPath } from "../widgets.js";

const form = $("#new-pack");

once(async () => {
  const [models, fleets] = await Promise.all([offerModels(), getAll("/v1/fleets")]);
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

onSubmit(form, async (values) => {
  const pack = await send("POST", "/v1/packs", values);
  render(
    "#added",
    html`<h2>${pack.id} is ready for data</h2>
    <p>Its vehicle can publish over MQTT at once, with this credential.</p>
    ${credential(pack.mqtt)}
    <p class="row">
      <a class="button primary" href="${packPath(pack.id)}/data">${icon("upload")}Upload a log</a>
      <a class="button" href="${packPath(pack.id)}">Open the pack</a>
      <a class="button" href="/add-pack">Add another</a>
    </p>`,
  );
  form.hidden = true;
  $("#added").hidden = false;
  $("#added").focus();
});
