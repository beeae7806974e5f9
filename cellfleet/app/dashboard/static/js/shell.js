// What every signed-in page does: keep itself up to date, run its buttons, and ask before it acts.

import { Problem, send, url } from "./api.js";
import { $, html } from "./dom.js";
import { busy, fill, onSubmit, valuesOf } from "./forms.js";

const TOAST_MS = 6000;
const TYPING_MS = 200;

const loaders = [];
const troubles = new Map();
const actions = new Map();
let toastTimer;

/** Call `load` now, and again and again while the page is in view. Returns a function that calls it at once. */
export function live(load, periodS = 5) {
  let timer, loadedAt;
  // One at a time, so that a slow old answer never covers a newer one.
  let running = Promise.resolve();
  let queued = false;

  async function attempt() {
    queued = false;
    clearTimeout(timer);
    try {
      await load();
      loadedAt = new Date();
      troubles.delete(load);
    } catch (error) {
      if (!(error instanceof Problem)) reportError(error);
      const age = loadedAt ? ` These figures are from ${loadedAt.toLocaleTimeString()}.` : "";
      troubles.set(load, `${error.message}${age} Trying again.`);
    }
    const [trouble = ""] = troubles.values();
    if ($("#trouble").textContent !== trouble) $("#trouble").textContent = trouble;
    timer = setTimeout(() => document.hidden || reload(), 1000 * (troubles.has(load) ? 3 : periodS));
  }

  function reload() {
    if (!queued) running = running.then(attempt);
    queued = true;
    return running;
  }

  loaders.push(reload);
  reload();
  return reload;
}

/** For what must not change under the reader, such as a form. It is tried until it has worked. */
export function once(load) {
  let done = false;
  live(async () => {
    if (!done) await load();
    done = true;
  });
}

/** Never resolves, so that nothing more is asked of a page that has gone. */
export const leaveFor = (path) => new Promise(() => location.assign(path));

export const refresh = () => Promise.all(loaders.map((reload) => reload()));

export function toast(text) {
  $("#toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("#toast").textContent = ""), TOAST_MS);
}

/** Handle the buttons with `data-do="name"`. The handler gets the button's data attributes. */
export const action = (name, handle) => actions.set(name, handle);

/** Open a dialog. It closes once `handle` has taken its values, and what that returns is announced. */
export function ask(selector, { title, values = {} }, handle) {
  const dialog = $(selector);
  const form = dialog.querySelector("form");
  form.reset();
  fill(form, values);
  form.querySelector(".problem").textContent = "";
  if (title) dialog.querySelector("h2").textContent = title;
  onSubmit(form, async (answers) => {
    const outcome = await handle(answers);
    dialog.close();
    if (outcome) toast(outcome);
    await refresh();
  });
  dialog.showModal();
}

export function confirmFirst(title, consequence, handle) {
  $("#confirm-text").textContent = consequence;
  ask("#confirm", { title }, handle);
}

/** The query in the page's address. */
const addressed = () => Object.fromEntries(new URLSearchParams(location.search));

/** A list that a form filters. The filters are kept in the address, so that a view can be shared. */
export function liveList(form, load, { limit = 50, periodS = 5 } = {}) {
  const cursors = [];
  let timer;
  if (form) fill(form, addressed());
  const filters = () => (form ? valuesOf(form) : {});
  const pager = (next) =>
    Boolean(next || cursors.length) &&
    html`<nav class="row pager" aria-label="Pages">
      <small>Page ${cursors.length + 1}</small>
      <button class="small" data-do="previous-page" ${!cursors.length && "disabled"}>Previous</button>
      <button class="small" data-do="next-page" data-cursor="${next}" ${!next && "disabled"}>Next</button>
    </nav>`;
  const reload = live(() => load(filters(), { cursor: cursors.at(-1), limit }, pager), periodS);
  const turn = async () => {
    await reload();
    $(".pager")?.closest(".card").scrollIntoView();
  };
  action("next-page", ({ cursor }) => turn(cursors.push(cursor)));
  action("previous-page", () => turn(cursors.pop()));
  form?.addEventListener("submit", (event) => event.preventDefault());
  form?.addEventListener("input", ({ target }) => {
    cursors.length = 0;
    history.replaceState(null, "", url(location.pathname, filters()));
    clearTimeout(timer);
    timer = setTimeout(reload, target.type === "search" ? TYPING_MS : 0);
  });
  return reload;
}

action("close", (_, button) => button.closest("dialog").close());
action("copy", async ({ text }) => {
  // Browsers give no clipboard to a page that came over plain HTTP from another host.
  const copied = await navigator.clipboard?.writeText(text).then(
    () => true,
    () => false,
  );
  toast(copied ? "Copied." : "The browser would not copy it. Select the text instead.");
});
action("sign-out", async () => {
  await send("DELETE", "/v1/session");
  await leaveFor("/sign-in");
});

document.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-do]");
  if (button) busy(button, () => actions.get(button.dataset.do)(button.dataset, button), toast);
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
