// What the pages for devices share: choosing a source, what to type into it, and what was made of its messages.

import { Problem, getAll, send } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { fill, valuesOf } from "./forms.js";
import { action } from "./shell.js";
import { empty, notice, secret, when } from "./widgets.js";

const PASSWORD_MARK = "THE-PASSWORD";
const QUANTITIES = {
  current_a: ["Current", (amps) => `${format.amps(Math.abs(amps))}${amps ? (amps > 0 ? " charging" : " discharging") : ""}`],
  voltage_v: ["Cell", format.volts],
  temperature_c: ["Probe", format.celsius],
  pack_voltage_v: ["Pack voltage", format.batteryVolts],
  cell_min_v: ["Lowest cell", format.volts],
  cell_max_v: ["Highest cell", format.volts],
  vehicle_soc: ["Its own charge", format.finePercent],
  vehicle_soh: ["Its own health", format.finePercent],
  vehicle_capacity_ah: ["Its own capacity", format.ampHours],
  odometer_km: ["Odometer", (km) => `${format.number(km)} km`],
};

export const sourceOptions = (sources) => sources.map(({ id, title }) => html`<option value="${id}">${title}</option>`);

function reading({ quantity, battery, first, count, values }) {
  const [name, measure] = QUANTITIES[quantity];
  const which = count > 1 ? `s ${first} to ${first + count - 1}` : first ? ` ${first}` : "";
  const figures = values.map((value) => (value == null ? "no reading" : measure(value))).join(", ");
  return html`<p><b>${name}${which}</b>${battery && ` of ${battery}`}: ${figures}${count > values.length && ", …"}</p>`;
}

const madeOf = ({ found, problem }) =>
  problem ? html`<p class="muted">Not used: ${problem}.</p>` : found.map(reading);

export function messages({ heard_at: heardAt, messages: heard }) {
  if (!heardAt) return empty("Nothing has come yet", "Its first messages show here within seconds.");
  const entry = (message) => html`<li><div><code>${message.topic} → ${message.payload}</code>${madeOf(message)}</div></li>`;
  return html`<p class="muted">The last on each topic, as of ${when(heardAt)}.</p><ul class="entries">${heard.map(entry)}</ul>`;
}

/** `mqtt` is a credential that was issued just now, if any was. */
export const setup = (device, mqtt) => [
  device.notes.map((note) => notice("warning", note)),
  html`<p>${device.advice}</p>`,
  mqtt
    ? notice("warning", "Copy this now. The password is not shown again.")
    : html`<p class="muted">Put its password in place of ${PASSWORD_MARK}. If that is lost, issue a new one.</p>`,
  mqtt?.warning && notice("warning", mqtt.warning),
  secret(device.settings.replaceAll(PASSWORD_MARK, mqtt?.password ?? PASSWORD_MARK)),
];

function asText({ signals, ...others }) {
  const lines = signals.map((signal) => `  ${JSON.stringify(signal)}`).join(",\n");
  const more = Object.entries(others).map(([name, value]) => `,\n"${name}": ${JSON.stringify(value)}`);
  return `{"signals": [\n${lines}\n]${more.join("")}}`;
}

/** Runs the form of device_parts.html. `show` puts a device's choice into it, and `choice` reads it for the API. */
export async function startChooser() {
  const form = $("#chooser");
  const sources = await getAll("/v1/sources");
  const sourceOf = (name) => sources.find(({ id }) => id === name);

  function show({ source, mapping }) {
    const preset = sourceOf(source);
    const stated = ([, value]) => value != null;
    const own = mapping && Object.fromEntries(Object.entries(mapping).filter(stated));
    fill(form, { source, mapping: asText(own ?? preset.mapping), topic: preset.topic, payload: preset.payload });
    if (source === "custom") $("#own-mapping").open = true;
    render("#trial", "");
  }

  function choice() {
    const { source, mapping } = valuesOf(form);
    // A preset that was left alone is not stored, so that it improves with each release.
    if (source !== "custom" && (!mapping || mapping === asText(sourceOf(source).mapping))) return { source };
    try {
      return { source, mapping: JSON.parse(mapping) };
    } catch (error) {
      throw new Problem(422, `the mapping is not JSON: ${error.message}`);
    }
  }

  render("#chooser-source", sourceOptions(sources));
  form.elements.source.onchange = ({ target }) => show({ source: target.value });
  action("try-message", async () => {
    const { topic, payload } = valuesOf(form);
    try {
      const tried = await send("POST", "/v1/message-trials", { ...choice(), topic: topic ?? "", payload: payload ?? "" });
      render("#trial", notice(tried.problem ? "warning" : "good", madeOf(tried)));
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      render("#trial", notice("warning", error.message));
    }
  });
  return { form, show, choice };
}
