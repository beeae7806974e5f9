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

/** A pack's id, from a name in any script. */
export function idFrom(name) {
  const plain = name.normalize("NFKD").replace(/\p{M}/gu, "");
  const id = plain.replace(/[^\w-]+/g, "-").replace(/^-+|-+$/g, "").slice(0, 56);
  if (id && !/[^\0-\x7f]/.test(plain)) return id;
  // Letters that were left out must still tell two names apart.
  const digest = [...name].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) % 2 ** 31, 0);
  return `${id || "pack"}-${digest.toString(36)}`;
}
