import { Problem, call, send } from "../api.js";
import { $ } from "../dom.js";
import { offerCompanySignIn } from "../entry.js";
import { busy, onSubmit } from "../forms.js";

const form = $("#sign-in");
let next = new URLSearchParams(location.search).get("next");

/** A link may name a page of this site to go on to, and nothing else. */
function destination() {
  const target = URL.canParse(next ?? "/", location.origin) && new URL(next ?? "/", location.origin);
  return target.origin === location.origin ? target.href : "/";
}

onSubmit(form, async ({ key }) => {
  if (!/^[ -~]+$/.test(key ?? "")) throw new Problem(401, "a key has only plain letters, digits and signs");
  await call("/v1/session", { method: "POST", headers: { Authorization: `Bearer ${key}` } });
  location.replace(destination());
});

offerCompanySignIn(() => ({ next: destination().replace(location.origin, "") }));

const withPassword = $("#with-password");
if (withPassword) {
  onSubmit(withPassword, async (login) => {
    await send("POST", "/v1/sign-in", login);
    location.replace(destination());
  });
}

$("#forgotten")?.addEventListener("click", ({ target }) => {
  const { email } = withPassword.elements;
  const complain = (text) => (withPassword.querySelector(".problem").textContent = text);
  async function askForLink() {
    complain("");
    await send("POST", "/v1/sign-in/forgotten", { email: email.value });
    $("#sent").hidden = false;
  }
  if (email.reportValidity()) busy(target, askForLink, complain);
});

// A key in the fragment reaches no server log, and is taken out of the browser's history at once.
function followLink() {
  const link = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  if (!link.has("key")) return;
  history.replaceState(null, "", location.pathname + location.search);
  next = link.get("next") ?? next;
  form.closest("details")?.setAttribute("open", "");
  form.elements.key.value = link.get("key");
  form.requestSubmit();
}

addEventListener("hashchange", followLink);
followLink();
