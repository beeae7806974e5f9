"""Lays a certificate out on two pages: what was found, and then what that rests on."""

import math
import time
from collections import Counter
from importlib.metadata import version

import numpy as np

from cellfleet.app.services.ageing.report import SURE_SDS
from cellfleet.app.services.certificate import drawings
from cellfleet.app.services.certificate.drawings import day_of
from cellfleet.app.services.certificate.facts import Facts
from cellfleet.app.services.pdf import ACCENT, CRITICAL, INK, MUTED, PAPER, WARNING, Pdf
from cellfleet.estimators.monitors.usage import HOT_C

_MOST_ALERTS = 5
_QR_MM, _BOX_MM = 24.0, 25.0
_STALE_DAYS = 30
_TONES = {"critical": CRITICAL, "warning": WARNING, "info": INK}

_METHOD = {
    "lithium": (
        "Capacity is found by fitting a model of the cell to the current and voltages that the vehicle logged in its "
        "ordinary charges and drives."
    ),
    "lead-acid": "Capacity is found from the logged charge, and the voltages at which the battery rests.",
    "vehicle": "The vehicle's own unit made the newest figures, and they are given as it sent them.",
}
_OF_LITHIUM = (
    "Health is the weakest cell's capacity over its rating, since cells in series give no more than the weakest. "
    "Usable energy is for a steady three-hour discharge at 25 °C, from full to empty; a vehicle may hold part of it "
    "back."
)
_OF_LEAD_ACID = "Health is that capacity over the battery's rating."
_RANGES = "Each range is meant to hold the true value nine times in ten."
_NOT_PROVED = (
    "It is an estimate from the owner's data, and no laboratory test. Nobody independent has checked that the data "
    "came from this battery, or that its sensors and its stated rating are right.",
    "It does not show that the battery is safe, undamaged, or fit to ship. Crash damage, leaks and corrosion leave "
    "no trace in this data.",
    "It knows nothing of the time before logging began, or of gaps in it.",
    "It is no warranty and no promise of range or remaining life. A maker may measure health in its own way.",
)


def render(facts: Facts, link: str | None = None) -> bytes:
    """With a `link`, the certificate says where its original can be seen."""
    pack, today = facts.pack, day_of(time.time())
    pdf = Pdf(f"Battery health certificate: {pack.name or pack.id}", foot=f"Issued {today} by cellfleet for {pack.id}")
    _head(pdf, facts, today, link)
    _figures(pdf, facts)
    _pictures(pdf, facts)
    if pdf.y > pdf.h / 2:
        pdf.add_page()
    _alerts(pdf, facts)
    _harm(pdf, facts)
    _evidence(pdf, facts)
    pdf.heading("What this does not prove")
    for point in _NOT_PROVED:
        pdf.paragraph(point, 8.5)
        pdf.ln(1)
    return pdf.as_bytes()


def _head(pdf: Pdf, facts: Facts, today: str, link: str | None) -> None:
    pack, width_mm = facts.pack, pdf.epw - (_QR_MM + 4 if link else 0)
    if link:
        pdf.qr_code(link, left_mm := pdf.w - pdf.r_margin - _QR_MM, pdf.y - 2, _QR_MM)
        pdf.link(left_mm, pdf.y - 2, _QR_MM, _QR_MM, link)
        pdf.style(6, colour=MUTED)
        pdf.text(left_mm + 2, pdf.y + _QR_MM, "See the original")
    pdf.paragraph("Battery health certificate", 11, bold=True, colour=ACCENT)
    pdf.style(19, bold=True)
    pdf.paragraph(pdf.shortened(pack.name or pack.id, width_mm), 19, bold=True)
    chemistry = "chemistry not found yet" if pack.is_provisional else pack.chemistry
    made_of = [chemistry if "-" in chemistry or pack.is_provisional else chemistry.upper()]
    made_of += [f"{pack.spec.cells} cells in series"] * (pack.spec.cells > 1)
    made_of += [f"rated {pack.spec.capacity_ah:g} Ah"] if pack.spec.capacity_ah else []
    named = {"Pack": pack.id, "Vehicle": pack.vehicle, "Type": pack.type}
    pdf.style(8.5)
    for line in (
        " · ".join(f"{label} {pdf.shortened(text, 42)}" for label, text in named.items() if text),
        " · ".join(made_of),
        f"Issued {today}" + (f", from data up to {day_of(facts.newest.time_s)}" if facts.newest else ""),
    ):
        pdf.paragraph(pdf.shortened(line, width_mm), 8.5, colour=MUTED)
    pdf.ln(4)


def _figures(pdf: Pdf, facts: Facts) -> None:
    ageing = facts.ageing
    soh_c, margin = ageing["soh_c"], SURE_SDS * ageing["soh_c_sd"]
    full_wh, new_wh = ageing["full_energy_wh"], ageing["new_energy_wh"]
    health = energy = ("Not known", "")
    if math.isfinite(soh_c):
        health = (
            f"{100 * soh_c:.0f} %",
            f"of new. Very likely {100 * (soh_c - margin):.0f} to {100 * (soh_c + margin):.0f} %.",
        )
    if math.isfinite(full_wh + new_wh) and soh_c > 0:
        scale, unit = (1000, "kWh") if new_wh >= 2000 else (1, "Wh")
        low, high = (full_wh / scale * (1 + way * margin / soh_c) for way in (-1, 1))
        energy = (
            f"{full_wh / scale:.1f} {unit}",
            f"of {new_wh / scale:.1f} {unit} new. Very likely {low:.1f} to {high:.1f}.",
        )
    top_mm, width_mm = pdf.y, pdf.epw / 2 - 2
    for place, (label, (figure, note)) in enumerate({"Health": health, "Usable energy": energy}.items()):
        pdf.set_fill_color(PAPER)
        pdf.rect(left_mm := pdf.l_margin + place * (width_mm + 4), top_mm, width_mm, _BOX_MM, "F", round_corners=True)
        pdf.set_xy(left_mm + 4, top_mm + 2.5)
        pdf.paragraph(label, 8.5, colour=MUTED, width_mm=width_mm - 6)
        pdf.paragraph(figure, 22, bold=True, width_mm=width_mm - 6)
        pdf.paragraph(note, 8.5, width_mm=width_mm - 6)
    pdf.set_y(top_mm + _BOX_MM + 2.5)
    for caution in _cautions(facts):
        pdf.paragraph(caution, 9, bold=True, colour=WARNING)
    pdf.heading("As the owner and the vehicle state")
    pdf.rows(_stated(facts), (1, 3))


def _cautions(facts: Facts) -> list[str]:
    found = ["Provisional: its history is being worked out. Ask for a new certificate later."] * facts.is_provisional
    if math.isnan(facts.ageing["soh_c"]):
        remedy = facts.health and facts.health.remedy
        found.append(f"The data does not show this battery's health yet. {remedy or ''}")
    if serious := sum(alert.severity != "info" for alert in facts.open_alerts):
        found.append(f"It has {_count(serious, 'open warning')}: see “Alerts”.")
    if facts.ended_critical:
        found.append("It has had a critical alert: see “Alerts”.")
    if facts.newest and (days := (time.time() - facts.newest.time_s) / 86_400) > _STALE_DAYS:
        found.append(f"The newest data is {days:,.0f} days old.")
    return found


def _stated(facts: Facts) -> list[tuple[str, str]]:
    service, km, warranty = facts.service, facts.ageing["odometer_km"], facts.ageing["warranty"]
    since = service["in_service"]
    rows = [
        ("In service since", f"{since:%d %b %Y}".lstrip("0") if since else "not stated"),
        ("Odometer", f"{km:,.0f} km" if math.isfinite(km) else "not stated"),
    ]
    if warranty:
        terms = [f"{years:g} years"] if (years := service["warranty_years"]) else []
        terms += [f"{most_km:,.0f} km"] if (most_km := service["warranty_km"]) else []
        state = {"expired": ". It has ended", "claim": ". The health is surely below that"}.get(warranty["state"], "")
        rows.append(("Warranty", f"{100 * warranty['soh']:.0f} % health for {' or '.join(terms)}{state}"))
    if replacements := facts.pack.spec.replacements:
        last_s = max(change.time_s for change in replacements)
        rows.append(("Cells replaced", f"{len(replacements)}, the last on {day_of(last_s)}"))
    return rows


def _pictures(pdf: Pdf, facts: Facts) -> None:
    if facts.pack.spec.totals_only:
        pdf.heading("Cells")
        pdf.paragraph(
            "This battery does not report each cell. Its figures are the average cell's, and may hide a weak one."
        )
    elif len(facts.soh_c) > 1 and np.isfinite(facts.soh_c).any():
        pdf.heading("Health of each cell, in %")
        drawings.cell_map(pdf, facts.soh_c)
        weakest = int(np.nanargmin(facts.soh_c))
        pdf.paragraph(
            f"The weakest is cell {weakest + 1}, at {100 * facts.soh_c[weakest]:.0f} %, and the typical cell is at "
            f"{100 * np.nanmedian(facts.soh_c):.0f} %. Yellow and red cells are well below the others.",
            8,
            colour=MUTED,
        )
    if facts.history.shape[1] > 1:
        promised = facts.ageing["warranty"] and facts.ageing["warranty"]["soh"]
        pdf.heading("Health over time")
        drawings.history(pdf, facts.history[0], facts.history[1], facts.history[2], promised)
        note = "The band is the likely range. While it narrows, a move of the line is learning and not wear."
        pdf.paragraph(note + " Dashed: the warranty." * bool(promised), 8, colour=MUTED)


def _alerts(pdf: Pdf, facts: Facts) -> None:
    pdf.heading("Alerts")
    if not facts.open_alerts:
        pdf.paragraph("None is open.", 8.5)
    for alert in facts.open_alerts[:_MOST_ALERTS]:
        since = day_of(alert.started_at.timestamp())
        pdf.paragraph(f"{alert.title} ({alert.severity}), open since {since}", 8.5, True, _TONES[alert.severity])
        pdf.style(8.5)
        pdf.paragraph(pdf.shortened(alert.message, 1.8 * pdf.epw), 8.5)
    for label, listed in (
        ("Also open", facts.open_alerts[_MOST_ALERTS:]),
        ("Critical, now over", facts.ended_critical),
    ):
        if listed:
            kinds = ", ".join(f"{title} ({count})" for title, count in Counter(each.title for each in listed).items())
            pdf.paragraph(f"{label}: {kinds}.", 8.5, bold=True)


def _harm(pdf: Pdf, facts: Facts) -> None:
    pdf.heading("What the cells have been through in this pack")
    if not facts.usage:
        why = "its history is being worked out" if facts.is_provisional else "no raw readings were received"
        pdf.paragraph(f"This is not known, since {why}.", 8.5)
        return
    worst = {name: float(np.fmax.reduce(values)) for name, values in facts.usage.items()}
    coldest_c, rating_ah = float(np.fmin.reduce(facts.usage["temperature_min_c"])), facts.pack.spec.capacity_ah

    def by_thermometer(text: str) -> str:
        return "not measured" if math.isnan(coldest_c) else text

    cycles = f", about {worst['charged_ah'] / rating_ah:,.0f} full charges" if rating_ah else ""
    rows = [
        ("Charge taken in", f"{worst['charged_ah']:,.0f} Ah{cycles}"),
        ("Coldest and hottest", by_thermometer(f"{coldest_c:.0f} °C and {worst['temperature_max_c']:.0f} °C")),
        (f"Time above {HOT_C:.0f} °C", by_thermometer(_hours(worst["hot_h"]))),
        ("Time charging below freezing", by_thermometer(_hours(worst["cold_charging_h"]))),
        ("Time over the voltage limit", _hours(worst["over_voltage_h"])),
        ("Time under the voltage limit", _hours(worst["under_voltage_h"])),
        (
            "Readings of a failing cell or sensor",
            f"{worst['extreme_readings']:,.0f}" if worst["extreme_readings"] else "none seen",
        ),
    ]
    pdf.rows(rows, (2, 3))
    pdf.ln(1)
    pdf.paragraph(f"For the worst cell, in the {worst['logged_h']:,.0f} hours that were logged.", 8, colour=MUTED)


def _evidence(pdf: Pdf, facts: Facts) -> None:
    pack, health, newest = facts.pack, facts.health, facts.newest
    pdf.heading("Evidence and method")
    model = "uploaded by the owner" if pack.model_id else "a general one for this chemistry"
    rows = [
        ("Capacity tests entered by the owner", str(len(pack.spec.tests) or "none")),
        ("Model of the cell", "learned from packs of its type" if pack.type_version else model),
        (
            "Software",
            f"cellfleet {version('cellfleet')}"
            + (f", model {newest.maker.model}" if newest and newest.maker.model else ""),
        ),
    ]
    if health:
        rows[:0] = [
            ("Charges and drives used", f"{health.swings:,}"),
            (
                "Last below 20 % charge",
                day_of(health.went_low_at_s) if health.went_low_at_s else "never, which widens the range",
            ),
        ]
    pdf.rows(rows, (2, 3))
    pdf.ln(1.5)
    kind = (
        "vehicle" if newest and newest.maker.on_board else "lead-acid" if pack.chemistry == "lead-acid" else "lithium"
    )
    meaning = _OF_LEAD_ACID if pack.chemistry == "lead-acid" else _OF_LITHIUM
    pdf.paragraph(f"{_METHOD[kind]} {meaning} {_RANGES}", 8.5)


def _hours(hours: float) -> str:
    return "none seen" if not hours else f"{math.ceil(60 * hours)} min" if hours < 2 else f"{hours:,.0f} hours"


def _count(amount: int, noun: str) -> str:
    return f"{amount} {noun}{'s' * (amount != 1)}"
