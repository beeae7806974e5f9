import { get, send } from "../api.js";
import { $, render } from "../dom.js";
import { fill, onSubmit } from "../forms.js";
import { credential, offerModels } from "../pack_form.js";
import { PACK, loadHeading, packId } from "../pack_heading.js";
import { action, confirmFirst, leaveFor, live, once, refresh, toast } from "../shell.js";
import { notice } from "../widgets.js";

const form = $("#settings");

live(loadHeading);

once(async () => {
  let [saved] = await Promise.all([get(PACK), offerModels()]);
  fill(form, saved);
  onSubmit(form, async (values) => {
    // Only what was changed here, so that a colleague's change to another field stands.
    const changes = Object.entries(values).filter(([name, value]) => value !== saved[name]);
    saved = await send("PATCH", PACK, Object.fromEntries(changes));
    fill(form, saved);
    toast("Saved.");
    await refresh();
  });
});

action("rotate", () =>
  confirmFirst("Issue a new password?", "The vehicle is disconnected until it is given the new one.", async () =>
    render("#credential", credential(await send("POST", `${PACK}/credential`))),
  ),
);

action("revoke", () =>
  confirmFirst("Revoke the credential?", "The vehicle cannot publish until it is given a new password.", async () => {
    const answer = await send("DELETE", `${PACK}/credential`);
    render("#credential", answer?.warning ? notice("warning", `Not yet in effect: ${answer.warning}.`) : "");
    return answer?.warning ? "Not yet in effect." : "Revoked.";
  }),
);

action("recompute", async () => {
  await send("POST", `${PACK}/recompute`);
  toast("The history is being recomputed.");
  await refresh();
});

action("delete", () =>
  confirmFirst(`Delete ${packId}?`, "Its readings, history and alerts go too. This cannot be undone.", async () => {
    await send("DELETE", PACK);
    await leaveFor("/");
  }),
);
