import { Problem, send } from "../api.js";
import { $ } from "../dom.js";
import { confirmed, offerCompanySignIn } from "../entry.js";
import { onSubmit } from "../forms.js";

const token = location.hash.slice(1);

addEventListener("hashchange", () => location.reload());
offerCompanySignIn(() => ({ token }));
onSubmit($("#choose"), async (values) => {
  await send("POST", "/v1/sign-in/password", { token, password: confirmed(values) });
  location.replace("/");
});

try {
  if (!token) throw new Problem(404, "this link is cut short; copy all of it from your invitation");
  const { name, email } = await send("POST", "/v1/sign-in/invitation", { token });
  $("h1").textContent = `Welcome, ${name}`;
  $("#choose").elements.email.value = email;
  $("#ways").hidden = false;
} catch (error) {
  if (!(error instanceof Problem)) throw error;
  $("#refused .problem").textContent = error.message;
  $("#refused").hidden = false;
}
