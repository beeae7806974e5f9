// What looks wrong with a pack's data, each with the change of settings that mends it.

import { get, may, send } from "./api.js";
import { html, render } from "./dom.js";
import * as format from "./format.js";
import { PACK } from "./pack_heading.js";
import { action, confirmFirst, live } from "./shell.js";
import { notice } from "./widgets.js";

const FIXES = {
  current_sign: () => "Correct the current's sign",
  model: (model) => `Use the ${format.chemistry(model)} model`,
};

function fixButton(fix) {
  const [[name, value]] = Object.entries(fix);
  const label = FIXES[name]?.(value) ?? `Set ${format.words(name).toLowerCase()} to ${value}`;
  return html`<button class="small" data-do="fix" data-fix="${JSON.stringify(fix)}">${label}</button>`;
}

const finding = ({ message, fix }) =>
  notice("warning", html`<p>${format.sentence(message)}</p>${fix && may("operator") && fixButton(fix)}`);

/** The report costs the server a short replay, so it is asked for often only where it is shown in full. */
export function watchQuality(show) {
  live(
    async () => {
      // While the pack's state is rebuilt there is no report, and the heading says why.
      const report = await get(`${PACK}/quality`).catch((error) => {
        if (error.status !== 503) throw error;
      });
      if (!report) return;
      render("#findings", report.findings.map(finding));
      show?.(report);
    },
    show ? 5 : 30,
  );
}

action("fix", ({ fix }, button) =>
  confirmFirst(
    `${button.textContent}?`,
    "The pack's whole history is recomputed. The stored readings do not change.",
    async () => {
      await send("PATCH", PACK, JSON.parse(fix));
      return "The setting is changed, and the history is being recomputed.";
    },
  ),
);
