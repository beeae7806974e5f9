// What the pages on which people get in have in common.

import { Problem, send } from "./api.js";
import { $ } from "./dom.js";
import { onSubmit } from "./forms.js";

/** Where the server has a company sign-in, its button leads there. `departure` gives the request's body. */
export function offerCompanySignIn(departure) {
  if (!$("#company")) return;
  onSubmit($("#company"), async () => location.assign((await send("POST", "/v1/sign-in/oidc", departure())).url));
}

export function confirmed({ password, again }) {
  if (password !== again) throw new Problem(422, "the two passwords differ");
  return password;
}
