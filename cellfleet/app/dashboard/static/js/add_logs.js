// From dropped files to a pack: each is read, the user is asked what they cannot tell, and then all are stored.

import { Problem, getAll, send } from "./api.js";
import { $, html, render } from "./dom.js";
import * as format from "./format.js";
import { fill, onSubmit, valuesOf } from "./forms.js";
import { plotLog } from "./log_plot.js";
import { columnsRead, doubts, inFormsWords } from "./log_reading.js";
import { idFrom } from "./pack_form.js";
import { action, leaveFor, refresh, toast } from "./shell.js";
import { upload } from "./upload.js";
import { badge, notice, packPath } from "./widgets.js";

const MOST_FILES = 200;

const [optionsForm, packsForm] = [$("#log-options"), $("#log-packs")];
// Each is { key, file, options }, and then has a `preview` or a `problem`; later the `pack` that it is `stored` in.
let logs = [];
let dbcs = [];
let shown;
let lastKey = 0;
let reading = Promise.resolve();
const made = new Set();

const queryOf = ({ file, options }) => ({ ...options, name: file.name.slice(0, 200) });
const dbcFor = (log) => log.needsDbc && dbcs.length > 0 && new Blob(dbcs.flatMap((dbc) => [dbc, "\n"]));
const groups = () => (packsForm.elements.grouping.value === "each" ? logs.map((log) => [log]) : [logs]);
const answer = (name, [{ key }]) => valuesOf(packsForm)[`${name}-${key}`];

/** The longest log shows it best. */
const batteryOf = (group) =>
  group
    .map(({ preview }) => preview)
    .filter((preview) => preview?.battery)
    .toSorted((one, other) => other.log.rows - one.log.rows)[0]?.battery;

function ratingAh(group) {
  const [rating, battery] = [answer("rating", group), batteryOf(group)];
  if (rating == null || answer("unit", group) === "Ah") return rating;
  return battery && Number(((1000 * rating) / battery.nominal_voltage_v).toPrecision(4));
}

/** Why the log cannot be stored as it is read now. */
function obstacle({ preview, problem }) {
  if (problem) return problem;
  if (preview?.log.cells === 0) return "It has only the whole pack's voltage. Say how many are in series under --cells.";
  return preview?.log.implausible.length > 0 && "Its readings are not plausible.";
}

function entry(log) {
  const { key, file, preview, stage } = log;
  const span = () =>
    preview.needs_start
      ? `${format.duration(preview.last_s - preview.first_s)}, with no dates`
      : `${format.moment(1000 * preview.first_s)} to ${format.moment(1000 * preview.last_s)}`;
  const state = obstacle(log) ? ["warning", "Needs help"] : preview ? ["good", "Read"] : ["neutral", "Waiting"];
  return html`<li data-key="${key}">
    <div><b>${file.name}</b><small>${preview && `${format.count(preview.log.rows, "row")} · ${span()}`}</small></div>
    ${badge(...(stage ? ["info", stage] : log.stored ? ["good", "Stored"] : state))}
    ${logs.length > 1 && html`<button class="small" data-do="show-log" data-log="${key}" ${log === shown && "disabled"}>Show</button>
      <button class="small" data-do="leave-log" data-log="${key}">Leave out</button>`}
  </li>`;
}

function questions(group) {
  const [{ key, file }] = group;
  const [battery, ah] = [batteryOf(group), ratingAh(group)];
  const found =
    battery &&
    `${format.chemistry(battery.chemistry)} (${format.percent(battery.sure)} sure), ${format.count(battery.cells, "cell")}`;
  const hint =
    ah && answer("unit", group) === "kWh"
      ? `That is ${ah} Ah at ${format.number(battery.nominal_voltage_v, 1)} V. Give the gross figure, not the usable one.`
      : "Without it, health stays unknown.";
  const field = (name, label, control, note) => html`<div class="field"><label for="${name}">${label}</label>
    ${control(html`id="${name}" name="${name}"`)}<small>${note}</small></div>`;
  const undated = group.length > 1 ? group.filter((log) => log.preview?.needs_start) : [];
  return html`<div class="stack" data-key="${key}"><h3>${found || "Chemistry not found yet"}</h3><div class="fields">
    ${field(`name-${key}`, "Name of the pack", (named) => html`<input ${named} required maxlength="200" value="${file.name.replace(/(\.\w+)?(\.gz)?$/i, "")}">`)}
    ${field(`rating-${key}`, "Capacity when new", (named) => html`<input ${named} type="number" step="any" min="0">`, hint)}
    ${field(`unit-${key}`, "Given in", (named) => html`<select ${named} ${answer("rating", group) != null && "required"}><option value="">Choose a unit</option><option value="kWh">kWh, of the whole pack</option><option>Ah</option></select>`)}
    ${undated.map((log) => html`<div data-key="${log.key}">${field(`start-${log.key}`, `When ${log.file.name} began`, (named) => html`<input ${named} type="datetime-local" required>`, "It has no dates.")}</div>`)}
  </div></div>`;
}

function showQuestions() {
  $("#log-grouping").hidden = logs.length < 2;
  render("#log-submit", groups().length > 1 ? "Make the packs" : "Make the pack");
  render("#log-questions", logs.length > 0 && groups().map(questions));
}

const showList = () => render("#log-list", logs.map(entry));

function show() {
  $("#new-logs").hidden = !logs.length && !dbcs.length;
  packsForm.hidden = $("#log-corrections").hidden = !shown;
  showList();
  showQuestions();
  const { preview } = shown ?? {};
  const problem = shown && obstacle(shown);
  render("#log-notes", [
    !shown && notice("info", "Now add the CAN log that this DBC is for."),
    problem && notice("warning", inFormsWords(optionsForm, problem.replace(/with --dbc/, "by dropping it here too"))),
    preview && doubts(optionsForm, preview.log),
  ]);
  if (problem) $("#log-corrections").open = true;
  render("#log-reading", preview && columnsRead(preview.log));
  const columns = preview ? [...preview.log.columns.flatMap(({ names }) => names), ...preview.log.ignored_columns] : [];
  render(
    "#log-columns",
    columns.map((name) => html`<option value="${name}"></option>`),
  );
  $("#log-plot").hidden = !preview;
  if (preview) plotLog($("#log-plot"), preview).catch((error) => toast(error.message));
}

async function sendFile(path, log, more) {
  const report = (stage, share) => {
    log.stage = `${stage}: ${format.percent(share)}`;
    showList();
  };
  try {
    return await upload(path, log.file, { ...queryOf(log), dbc: dbcFor(log), ...more }, report);
  } finally {
    log.stage = null;
  }
}

async function read(log) {
  const { options } = log;
  try {
    const preview = await sendFile("/v1/log-previews", log);
    if (log.options === options) log.preview = preview;
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    // Only CAN frames take a DBC, and only the server can tell them from a table.
    const wantedDbc = !log.needsDbc && error.message.includes("raw CAN frames");
    log.needsDbc ||= wantedDbc;
    if (log.options === options && !(wantedDbc && dbcs.length)) log.problem = error.message;
  }
}

/** One file at a time. A log whose settings changed meanwhile is read again. */
function readAll() {
  packsForm.querySelector(".problem").textContent = "";
  show();
  reading = reading.then(async () => {
    for (let log; (log = logs.find(({ preview, problem }) => !preview && !problem)); show()) {
      await read(log);
      const counts = new Set(logs.map(({ preview }) => preview?.log.cells).filter(Boolean));
      if (counts.size > 1) packsForm.elements.grouping.value = "each";
    }
  });
}

const reset = (log, options) => Object.assign(log, { options, preview: null, problem: null });

function choose(log) {
  shown = log;
  for (const control of optionsForm.elements) if (control.name) control.value = log?.options[control.name] ?? "";
  show();
}

async function take(files) {
  const isDbc = ({ name }) => /\.dbc$/i.test(name);
  const isNew = (file) => !logs.some((log) => log.file.name === file.name && log.file.size === file.size);
  if (logs.length + files.length > MOST_FILES) return toast(`Add at most ${MOST_FILES} files at a time.`);
  if (files.some(isDbc)) {
    dbcs = files.filter(isDbc);
    for (const log of logs.filter(({ needsDbc }) => needsDbc)) reset(log, { ...log.options });
  }
  logs.push(...files.filter((file) => !isDbc(file) && isNew(file)).map((file) => ({ key: ++lastKey, file, options: {} })));
  choose(shown ?? logs[0]);
  $("#new-logs").focus();
  readAll();
  const fleets = await getAll("/v1/fleets").catch(() => []);
  render(
    "#log-fleets",
    fleets.map(({ id }) => html`<option value="${id}"></option>`),
  );
  packsForm.elements.fleet.value ||= fleets.length > 1 ? "" : (fleets[0]?.id ?? "my-fleet");
}

function correct() {
  const { start, ...alike } = valuesOf(optionsForm);
  const others = $("#log-alike").checked ? logs.filter((log) => log !== shown && !log.stored) : [];
  for (const log of others) reset(log, { ...alike, start: log.options.start });
  reset(shown, { ...alike, start });
  readAll();
}

async function makePack(group, { fleet, type }) {
  const [name, capacityAh] = [answer("name", group), ratingAh(group)];
  if (answer("rating", group) != null && !capacityAh) throw new Problem(422, `give the capacity of ${name} in Ah`);
  const { cells, totals_only: totalsOnly } = group[0].preview.log;
  const id = idFrom(name);
  // After a failure part of the way, the pack is there already.
  if (!made.has(id)) {
    const described = { id, name, fleet, type, model: "auto", cells, totals_only: totalsOnly, capacity_ah: capacityAh };
    await send("POST", "/v1/packs", described);
    made.add(id);
  }
  for (const log of group.filter(({ stored }) => stored?.id !== id)) {
    const began = answer("start", [log]);
    try {
      log.stored = { id, ...(await sendFile(`/v1/packs/${id}/logs`, log, began && { start: new Date(began).toISOString() })) };
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      throw new Problem(error.status, `The pack is made, but ${log.file.name} is not stored. ${inFormsWords(optionsForm, error.message)}`);
    } finally {
      showList();
    }
  }
  return id;
}

async function makePacks(values) {
  await reading;
  const stuck = logs.find(obstacle);
  if (stuck) {
    choose(stuck);
    throw new Problem(422, `first correct ${stuck.file.name}, or leave it out`);
  }
  const ids = groups().map((group) => idFrom(answer("name", group)));
  if (new Set(ids).size < ids.length) throw new Problem(422, "give each pack a name of its own");
  if (groups().some((group) => new Set(group.map(({ preview }) => preview.log.cells)).size > 1)) {
    throw new Problem(422, "the files differ in their count of cells, so they cannot be of one pack");
  }
  for (const group of groups()) await makePack(group, values);
  // The Data page lists what was set aside, and what two files disagree on.
  const hasDoubt = logs.some(({ stored }) => stored.set_aside_samples || stored.conflicting_samples);
  if (ids.length === 1) await leaveFor(packPath(ids[0]) + (hasDoubt ? "/data" : ""));
  forget();
  toast(`Made ${format.count(ids.length, "pack")}.${hasDoubt ? " Some samples were set aside: see Data." : ""}`);
  await refresh();
}

function forget() {
  [logs, dbcs] = [[], []];
  made.clear();
  fill(packsForm, { grouping: "one" });
  choose(undefined);
}

if (packsForm) {
  const keyed = (key) => logs.find((log) => log.key === Number(key));
  $("#log-files").onchange = ({ target }) => {
    take([...target.files]);
    target.value = "";
  };
  for (const kind of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(kind, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      $("#drop").classList.toggle("over", kind === "dragover");
      if (kind === "drop") take([...event.dataTransfer.files]);
    });
  }
  optionsForm.onchange = correct;
  packsForm.oninput = showQuestions;
  onSubmit(packsForm, makePacks);
  action("show-log", ({ log }) => choose(keyed(log)));
  action("leave-log", ({ log }) => {
    logs = logs.filter((each) => each !== keyed(log));
    choose(logs.includes(shown) ? shown : logs[0]);
  });
  action("forget-logs", forget);
}
