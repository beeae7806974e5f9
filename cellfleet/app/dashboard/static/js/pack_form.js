// What adding a pack and changing one have in common.

import { getAll } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { notice, secret } from "./widgets.js";

/** Fill the form's list of cell models, and return them. */
export async function offerModels() {
  const models = await getAll("/v1/models");
  const label = ({ id, chemistry, built_in: builtIn }) =>
    builtIn ? `${format.chemistry(chemistry)} (built in)` : `${id} (${format.chemistry(chemistry)})`;
  render(
    "[name=model]",
    models.map((model) => html`<option value="${model.id}">${label(model)}</option>`),
  );
  return models;
}

export const credential = (mqtt) => [
  notice("warning", "Copy the password now. It is not shown again."),
  mqtt.warning && notice("warning", mqtt.warning),
  secret(JSON.stringify(mqtt, null, 2)),
];
