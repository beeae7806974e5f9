// What adding a pack and changing one have in common.

import { getAll } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { notice, secret } from "./widgets.js";

/** Fill the form's lists of cell models and of types, and return the models. */
export async function offerModels() {
  const [models, types] = await Promise.all([getAll("/v1/models"), getAll("/v1/types")]);
  const label = ({ id, chemistry, built_in: builtIn }) =>
    builtIn ? `${format.chemistry(chemistry)} (built in)` : `${id} (${format.chemistry(chemistry)})`;
  render("[name=model]", [
    html`<option value="auto">Find it from the data</option>`,
    models.map((model) => html`<option value="${model.id}">${label(model)}</option>`),
  ]);
  render(
    "#type-names",
    [...new Set(types.map(({ type }) => type))].map((type) => html`<option value="${type}"></option>`),
  );
  return models;
}

export const credential = (mqtt) => [
  notice("warning", "Copy the password now. It is not shown again."),
  mqtt.warning && notice("warning", mqtt.warning),
  secret(JSON.stringify(mqtt, null, 2)),
];
