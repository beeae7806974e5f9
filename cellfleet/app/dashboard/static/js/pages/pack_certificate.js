import { getAll, may, send } from "../api.js";
import { html, render } from "../dom.js";
import * as format from "../format.js";
import { PACK, loadHeading } from "../pack_heading.js";
import { action, ask, confirmFirst, live } from "../shell.js";
import { badge, empty, notice, secret, table } from "../widgets.js";

const LINKS = `${PACK}/certificate-links`;

const COLUMNS = [
  ["For", ({ note }) => note ?? "Anyone with the link", "head"],
  ["State", (link) => (link.revoked_at ? badge("neutral", "Withdrawn") : badge("good", "Works")), "status"],
  ["Made", (link) => html`${format.moment(link.created_at)}<small class="under">by ${link.created_by}</small>`, "brief"],
  [
    "Actions",
    ({ id, revoked_at: revoked }) =>
      !revoked && may("operator") && html`<button class="small danger" data-do="withdraw" data-id="${id}">Withdraw</button>`,
    "actions",
  ],
];

live(loadHeading);
live(async () => {
  const links = await getAll(LINKS);
  render("#links", links.length ? table(COLUMNS, links, { key: ({ id }) => id }) : empty("No link has been made"));
}, 30);

action("share", () =>
  ask("#share", {}, async (values) => {
    const { url } = await send("POST", LINKS, values);
    render("#issued", [notice("warning", "Copy the link now. It is not shown again."), secret(url)]);
  }),
);

action("withdraw", ({ id }) =>
  confirmFirst("Withdraw this link?", "It stops working at once. Copies that were saved from it remain.", async () => {
    await send("DELETE", `${LINKS}/${id}`);
    render("#issued", "");
    return "Withdrawn.";
  }),
);
