import { page, send } from "../api.js";
import { confirmed } from "../entry.js";
import { action, ask } from "../shell.js";

action("change-password", () =>
  ask("#password", {}, async (values) => {
    const change = { current_password: values.current_password, password: confirmed(values) };
    page.csrf = (await send("PUT", "/v1/session/password", change)).csrf_token;
    return "Your password is changed, and you are signed out everywhere else.";
  }),
);
