import { showAlertsCard } from "../alerts.js";
import { Problem, may, url } from "../api.js";
import { $, html, render } from "../dom.js";
import * as format from "../format.js";
import { onSubmit } from "../forms.js";
import { columnsRead, doubts, inFormsWords } from "../log_reading.js";
import { PACK, loadHeading, packId } from "../pack_heading.js";
import { watchQuality } from "../quality.js";
import { live, refresh } from "../shell.js";
import { watchUploads } from "../taking_back.js";
import { upload } from "../upload.js";
import { badge, empty, facts, notice, packPath, table } from "../widgets.js";

const VERDICTS = {
  valid: "Valid",
  missing: "Missing",
  sentinel: "Error code",
  impossible: "Impossible",
  sense_wire: "Loose sensor wire",
  extreme: "Extreme",
  frozen: "Frozen",
  stuck: "Stuck",
  wrapped: "Off the sensor's scale",
  dead_band: "Too small for the sensor",
};

function showQuality(report) {
  const findings = report.findings.length;
  render(
    "#verdict",
    report.samples > 0 &&
      (findings ? badge("warning", format.count(findings, "finding")) : badge("good", "Nothing found")),
  );
  const setAside = Object.values(report.set_aside).reduce((total, frames) => total + frames, 0);
  const why = setAside > 0 && html`<a href="/ingest">See why ${format.count(setAside, "message")} could not be stored</a>`;
  if (!report.samples) return render("#quality", empty("No samples yet", why));
  const verdicts = Object.keys(VERDICTS).filter((verdict) => verdict in report.current);
  const signals = ["current", "voltage", "temperature"].map((signal) => [
    format.capital(signal),
    (verdict) => format.number(report[signal][verdict]),
  ]);
  render("#quality", [
    facts([
      ["Samples", format.number(report.samples)],
      ["Usual time between readings", format.duration(report.usual_step_s)],
      ["Share of time logged", format.finePercent(report.coverage)],
      [
        "Gaps of 15 min or more",
        `${format.number(report.gaps)}${report.gaps ? `, the longest ${format.duration(report.longest_gap_s)}` : ""}`,
      ],
      ["Voltage and current read together", { true: "Yes", false: "No" }[report.in_step]],
      ["Cells with no reading", report.dead_cells.join(", ") || "None"],
      ["Thermometers with no reading", report.dead_probes.join(", ") || "None"],
      ["Messages set aside", setAside ? html`<a href="/ingest">${format.number(setAside)}</a>` : "None"],
    ]),
    table([["Readings", (verdict) => VERDICTS[verdict], "head"], ...signals], verdicts, { look: "" }),
  ]);
}

function understood(log) {
  if (log.assumptions.length) $("#mapping").open = true;
  return [doubts($("#upload"), log), columnsRead(log)];
}

const uploaded = ({ samples, set_aside_samples: setAside, set_aside_reason: why, first_at, last_at, log }) => [
  samples > 0 &&
    notice(
      "good",
      html`<p>Stored ${format.count(samples, "sample")}, from ${format.moment(first_at)} to ${format.moment(last_at)}.
      <a href="${packPath(packId)}">See the estimates</a></p>`,
    ),
  setAside > 0 && notice("warning", `${format.count(setAside, "sample")} set aside: ${format.sentence(why)}`),
  understood(log),
];

const inspected = (log) => [
  notice("info", `Nothing is stored. It has ${format.count(log.rows, "row")} of ${format.count(log.cells, "cell")}.`),
  understood(log),
];

function showProgress(stage, share) {
  $("#progress").hidden = false;
  $("#progress-label").textContent = `${stage}: ${format.percent(share)}`;
  $("#progress-bar").value = share;
}

async function sendLog({ file, dry_run: dryRun, replace, ...options }) {
  render("#uploaded", "");
  showProgress("Sending", 0);
  try {
    Object.assign(options, { name: file.name.slice(0, 200) }, !dryRun && { replace });
    const [path, show] = dryRun ? ["/v1/log-inspections", inspected] : [`${PACK}/logs`, uploaded];
    render("#uploaded", show(await upload(path, file, options, showProgress)));
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    if (error.message.includes("--")) $("#mapping").open = true;
    throw new Problem(error.status, inFormsWords($("#upload"), error.message));
  } finally {
    $("#progress").hidden = true;
  }
  await refresh();
}

const { what, cell } = $("#export").elements;

what.onchange = () => {
  cell.disabled = what.value.startsWith("telemetry");
  cell.required = what.value === "bdf";
  cell.placeholder = cell.required ? "" : "All";
};

onSubmit($("#export"), ({ what: choice, cell: number, from, to }) => {
  if (from && to && from > to) throw new Problem(422, "the first day is later than the last");
  const [kind, fileFormat] = choice.split(" ");
  const instant = (day, clock) => day && new Date(`${day}T${clock}`).toISOString();
  const range = { from: instant(from, "00:00"), to: instant(to, "23:59:59.999") };
  const href = url(`${PACK}/exports/${kind}`, { format: fileFormat, cell: number, ...range });
  Object.assign(document.createElement("a"), { href, download: "" }).click();
});

if (may("operator")) onSubmit($("#upload"), sendLog);
live(async () => showAlertsCard(packId, (await loadHeading()).alerts.filter(({ kind }) => kind === "unusable_data")));
watchUploads();
watchQuality(showQuality);
