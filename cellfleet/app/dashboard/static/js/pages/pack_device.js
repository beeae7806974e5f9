import { get, may, send } from "../api.js";
import { messages, setup, startChooser } from "../devices.js";
import { html, render } from "../dom.js";
import * as format from "../format.js";
import { onSubmit } from "../forms.js";
import { PACK, loadHeading } from "../pack_heading.js";
import { action, confirmFirst, live, once, toast } from "../shell.js";
import { empty, notice } from "../widgets.js";

const DEVICE = `${PACK}/device`;
let issued;

const buttons = html`<p class="row"><button data-do="rotate">Issue a new password</button>
  <button class="danger" data-do="remove">Remove the device</button></p>`;

live(loadHeading);

const reload = live(async () => {
  const { device, follows, others_waiting: waiting } = await get(DEVICE);
  const none = empty("No device is chosen", "A cellfleet unit, or a program of your own, needs none.");
  render("#setup", device ? [setup(device, issued), may("operator") && buttons] : none);
  render("#messages", [
    follows?.name && notice("info", `This pack gets the readings of “${follows.name}” from ${follows.device}.`),
    waiting > 0 &&
      notice(
        "info",
        html`<p>The device names ${format.count(waiting, "other battery", "other batteries")}. <a href="/feeds">Adopt or ignore</a></p>`,
      ),
    device ? messages(device) : !follows && empty("Nothing to show"),
  ]);
}, 2);

if (may("operator")) {
  once(async () => {
    const [{ form, show, choice }, { device }] = await Promise.all([startChooser(), get(DEVICE)]);
    show(device ?? { source: form.elements.source.value });
    onSubmit(form, async () => {
      await send("PUT", DEVICE, choice());
      toast("Saved. It holds for messages from now on.");
      await reload();
    });
  });
}

action("rotate", () =>
  confirmFirst("Issue a new password?", "The device is disconnected until it is given the new one.", async () => {
    issued = await send("POST", `${PACK}/credential`);
  }),
);

action("remove", () =>
  confirmFirst("Remove the device?", "Its messages are no longer taken. The pack keeps its samples.", async () => {
    await send("DELETE", DEVICE);
  }),
);
