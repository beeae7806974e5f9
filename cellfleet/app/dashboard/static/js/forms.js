// Reads and fills forms, and shows the server's objection beside the button that met it.

import { Problem } from "./api.js";

const controls = (form) => [...form.elements].filter((control) => control.name && !control.disabled);

const isNumeric = (control) => control.type === "number" || "number" in control.dataset;
// People type percentages, and the API takes fractions.
const scaleOf = (control) => ("percent" in control.dataset ? 100 : 1);
const tidy = (number) => Number(number.toPrecision(14));

/** By name. An empty control gives null, and a numeric one a number. */
export function valuesOf(form) {
  const values = {};
  for (const control of controls(form)) {
    const text = control.value.trim();
    if (control.type === "radio" && !control.checked) continue;
    if (control.type === "checkbox") values[control.name] = control.checked;
    else if (control.type === "file") values[control.name] = control.files[0] ?? null;
    else if (text === "") values[control.name] = null;
    else values[control.name] = isNumeric(control) ? tidy(text / scaleOf(control)) : text;
  }
  return values;
}

export function fill(form, values) {
  for (const control of controls(form).filter(({ name }) => name in values)) {
    const value = values[control.name];
    if (control.type === "radio") control.checked = control.value === String(value);
    else if (control.type === "checkbox") control.checked = Boolean(value);
    else control.value = typeof value === "number" ? tidy(value * scaleOf(control)) : (value ?? "");
  }
}

/** Run `work` unless the button is at it already. It is not disabled meanwhile, which would drop the focus. */
export async function busy(button, work, complain) {
  if (button.ariaBusy) return;
  button.ariaBusy = "true";
  try {
    await work();
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    complain(error.message);
  } finally {
    button.ariaBusy = null;
  }
}

export function onSubmit(form, handle) {
  const complain = (text) => (form.querySelector(".problem").textContent = text);
  form.onsubmit = (event) => {
    event.preventDefault();
    complain("");
    busy(form.querySelector("button:not([type])"), () => handle(valuesOf(form)), complain);
  };
}
