// Lists are filtered by a pack's exact id, so the box suggests ids for whatever part of a name is typed.

import { get } from "./api.js";
import { $, html, render } from "./dom.js";

const MOST_SUGGESTIONS = 12;

export const isId = (text) => /^[\w-]{1,64}$/.test(text);

const box = $("[list=pack-ids]");

box.onfocus = box.oninput = async () => {
  const search = box.value;
  // The list itself says so if the server cannot be reached.
  const answer = await get("/v1/overview", { search, limit: MOST_SUGGESTIONS }).catch(() => null);
  if (!answer || search !== box.value) return;
  const options = answer.items.flatMap(({ vehicle, packs }) =>
    packs.map(({ id, name }) => html`<option value="${id}">${name ?? vehicle}</option>`),
  );
  render("#pack-ids", options);
};
