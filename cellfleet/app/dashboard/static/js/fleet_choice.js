// The fleets that a person, a key or a notification is for.

import { Problem, getAll } from "./api.js";
import { $, html, render } from "./dom.js";

const PREFIX = "fleet:";

let names = new Map();

export async function loadFleets() {
  names = new Map((await getAll("/v1/fleets")).map(({ id, name }) => [id, name ?? id]));
}

export const fleetNames = ({ fleets }) => fleets?.map((id) => names.get(id) ?? id).join(", ") ?? "All";

/** List them in a dialog. Gives the values for its form, and the function that reads the answers. */
export async function fleetChoice(dialog, chosen = null) {
  await loadFleets();
  const [list, reach] = [$(`${dialog}-fleets`), $(`${dialog}-reach`)];
  const own = list.dataset.scope?.split(" ") ?? null;
  const ids = [...new Set([...names.keys(), ...(own ?? []), ...(chosen ?? [])])];
  const box = (id) =>
    html`<label class="check"><input type="checkbox" name="${PREFIX}${id}">${names.get(id) ?? id}</label>`;
  render(`${dialog}-fleets`, ids.length ? ids.map(box) : html`<small>There is no fleet yet. Add a pack first.</small>`);
  list.hidden = !chosen;
  reach.onchange = () => (list.hidden = reach.value === "all");

  function read(answers) {
    if (answers.reach === "all") return own;
    const ticked = ids.filter((id) => answers[PREFIX + id]);
    if (!ticked.length) throw new Problem(422, "tick at least one fleet");
    return ticked;
  }

  const ticks = Object.fromEntries((chosen ?? []).map((id) => [PREFIX + id, true]));
  return [{ reach: chosen ? "some" : "all", ...ticks }, read];
}
