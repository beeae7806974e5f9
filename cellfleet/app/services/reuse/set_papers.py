"""A saved set on paper: the sheet to wire it by, and its certificate."""

from collections.abc import Sequence
from datetime import UTC, datetime

from cellfleet.app.services.pdf import CRITICAL, INK, LINE, MUTED, PAPER, Pdf
from cellfleet.app.services.reuse import sets
from cellfleet.app.services.reuse.candidates import Item
from cellfleet.app.services.reuse.set_parts import Part, amount, energy, layout, steps_of
from cellfleet.app.services.times import moment
from cellfleet.estimators.reuse.grading import sds_of
from cellfleet.store.cell_sets import CellSet

_PARTS_ACROSS = 4
_PART_MM, _STEP_GAP_MM, _SIDE_MM = 10.0, 4.6, 44.0
_MOST_WARNINGS = 5
_SAFE_TO_TOUCH_V = 60.0
_GRADES = {"fit": "Fit", "needs-test": "Needs a test", "unfit": "Unfit"}
_LIMITS = (
    "It is no safety approval, and does not replace the tests that a standard such as UL 1974 asks for.",
    "It is of the cells, and not of the finished battery: its wiring, fuse and battery management are not covered.",
    "Heat, damage or deep discharge while nothing was logging is not in it, and that includes the time on the shelf.",
    "It does not say how long the cells will last. A fast discharge, or a cold one, gives less energy.",
)


def _begun(kind: str, saved: CellSet) -> Pdf:
    pdf = Pdf(f"{kind}: {saved.name}", foot=f"Set {saved.id}, printed by cellfleet on {_day(datetime.now(UTC))}")
    pdf.paragraph(kind, 10.5, colour=MUTED)
    pdf.paragraph(saved.name, 18, bold=True)
    pdf.paragraph(f"{layout(saved)}.", 10)
    if warnings := saved.document["warnings"]:
        pdf.ln(2)
        pdf.paragraph("Do not build this set.", 11, bold=True, colour=CRITICAL)
        pdf.paragraph("\n".join(warnings[:_MOST_WARNINGS]), colour=CRITICAL)
    return pdf


def _day(time: datetime) -> str:
    return f"{time.day} {time:%B %Y}"


def _list(pdf: Pdf, lines: Sequence[str], numbered: bool = False) -> None:
    for number, line in enumerate(lines, 1):
        pdf.style()
        pdf.cell(5, pdf.line_mm, f"{number}." if numbered else "•")
        pdf.paragraph(line)
        pdf.set_x(pdf.l_margin)


def wiring_sheet(saved: CellSet) -> bytes:
    pdf, figures, steps = _begun("Wiring sheet", saved), saved.document, steps_of(saved)
    cells, is_parallel = len(figures["groups"]), figures["parallel"] > 1
    noun = "module" if figures["cells_per_module"] > 1 else "cell"
    lowest_v, highest_v = figures["cell_voltage_min_v"], figures["cell_voltage_max_v"]
    advice = [
        "Have this done by someone qualified. A short circuit can start a fire"
        + (", and this voltage can kill." if cells * highest_v > _SAFE_TO_TOUCH_V else "."),
        f"Put each label on its {noun}, and look it over for swelling, leaks and damage.",
        "Charge all cells to the same voltage"
        + (", to within 0.02 V a cell. Joined in parallel before that, they can melt a wire." if is_parallel else "."),
        (f"Join the {noun}s of each step plus to plus and minus to minus. Then join" if is_parallel else "Join")
        + " the plus of each step to the minus of the next.",
        f"Fit a fuse, and a battery management system for {cells} cell{'s' * (cells > 1)} in series that keeps each "
        f"between {lowest_v:.2f} and {highest_v:.2f} V: {amount(cells * lowest_v)} to {amount(cells * highest_v)} V "
        "in all." + (" It must watch every cell of every module." if noun == "module" else ""),
    ]
    pdf.heading("Before you begin")
    _list(pdf, advice, numbered=True)
    pdf.heading("From the minus end to the plus end")
    step_v = figures["nominal_voltage_v"] / len(steps)
    _terminal(pdf, "−  Minus terminal", "0 V")
    for number, step in enumerate(steps, 1):
        _draw_step(pdf, step)
        volts = f"about {amount(number * step_v)} V at half charge"
        _terminal(pdf, "+  Plus terminal" if number == len(steps) else "", volts)
    return pdf.as_bytes()


def _terminal(pdf: Pdf, name: str, volts: str) -> None:
    """The bar that joins one step's plus to the next one's minus."""
    width_mm, middle_mm = pdf.epw - _SIDE_MM, pdf.y + _STEP_GAP_MM / 2
    pdf.set_draw_color(INK)
    pdf.set_line_width(0.7)
    pdf.style(9, bold=True)
    name_mm = pdf.get_string_width(name) + 3 if name else 0
    pdf.line(pdf.l_margin, middle_mm, pdf.l_margin + width_mm - name_mm, middle_mm)
    pdf.cell(width_mm, _STEP_GAP_MM, name, align="R")
    pdf.style(7.5, colour=MUTED)
    pdf.cell(_SIDE_MM, _STEP_GAP_MM, volts, align="R", new_x="LMARGIN", new_y="NEXT")


def _draw_step(pdf: Pdf, step: Sequence[Part]) -> None:
    across = min(len(step), _PARTS_ACROSS)
    width_mm = min((pdf.epw - _SIDE_MM) / across, 60)
    for start in range(0, len(step), across):
        if pdf.will_page_break(_PART_MM + _STEP_GAP_MM + 1):
            pdf.add_page()
        top_mm = pdf.y
        for place, part in enumerate(step[start : start + across]):
            reach_mm = (_STEP_GAP_MM / 2 if len(step) <= across else 0) if pdf.y > pdf.t_margin else 0
            _draw_part(pdf, part, pdf.l_margin + place * width_mm, top_mm, width_mm - 1.5, reach_mm)
        pdf.set_xy(pdf.l_margin, top_mm + _PART_MM + (start + across < len(step)))


def _draw_part(pdf: Pdf, part: Part, left_mm: float, top_mm: float, width_mm: float, reach_mm: float) -> None:
    """Its leads reach the bars only where a step fits on one row: from row to row they would seem to be in series."""
    pdf.set_draw_color(INK)
    pdf.set_line_width(0.4)
    pdf.line(left_mm + 2.2, top_mm - reach_mm, left_mm + 2.2, top_mm + _PART_MM + reach_mm)
    pdf.set_draw_color(LINE)
    pdf.set_fill_color(PAPER)
    pdf.set_line_width(0.2)
    pdf.rect(left_mm, top_mm, width_mm, _PART_MM, "DF")
    first, half_mm, text_mm = part.cells[0], _PART_MM / 2, width_mm - 5.5
    name = first["serial"] if len(part.cells) == 1 and first["serial"] else f"{part.origin}, {first['pack']}"
    capacity = f"{amount(part.weakest['capacity_ah'])} Ah"
    for line, (sign, text) in enumerate((("−", part.mark), ("+", name))):
        pdf.set_xy(left_mm, top_mm + line * half_mm)
        pdf.style(8)
        pdf.cell(4.4, half_mm, sign, align="C")
        pdf.style(7 if line else 10, bold=not line)
        pdf.cell(text_mm, half_mm, pdf.shortened(text, text_mm))
    pdf.set_xy(left_mm, top_mm)
    pdf.style(7, colour=MUTED)
    pdf.cell(width_mm - 1.5, half_mm, capacity, align="R")


def certificate(saved: CellSet) -> bytes:
    pdf, figures = _begun("Certificate of a matched set", saved), saved.document
    parts = [part for step in steps_of(saved) for part in step]
    cells, (policy_name, policy) = [cell for part in parts for cell in part.cells], sets.policy_of(saved)
    built = (
        f" It became pack {saved.pack_id} on {_day(moment((saved.built_ms or 0) / 1000))}, and is shown as it was then."
    )
    pdf.paragraph(
        f"Matched by {saved.saved_by} on {_day(saved.saved_at)}.{built if saved.pack_id else ''}", colour=MUTED
    )
    pdf.heading("What it holds")
    rated_ah = figures["rated_capacity_ah"] and figures["rated_capacity_ah"] * figures["parallel"]
    of_new = f", or {figures['usable_ah'] / rated_ah:.0%} of new".replace("%", " %") if rated_ah else ""
    held = [
        ("Energy", f"{energy(figures['usable_kwh'])}; very likely at least {energy(figures['usable_low_kwh'])}"),
        (
            "Capacity",
            f"{amount(figures['usable_ah'])} Ah{of_new}; very likely at least {amount(figures['usable_low_ah'])} Ah",
        ),
        ("Voltage", f"{amount(figures['nominal_voltage_v'])} V on average"),
        ("Its parts differ by", f"{100 * figures['capacity_spread']:.1f} % in capacity"),
    ]
    pdf.rows(held, (3, 7))
    pdf.heading("What its cells have been through")
    pdf.rows(_past(cells), (3, 7))
    pdf.heading("How this is known")
    tested, fit = sum(cell["tested"] for cell in cells), sum(cell["grade"] == "fit" for cell in cells)
    basis = f"Capacities measured on a bench: {tested} of {len(cells)}."
    basis += f" {'The others' if tested else 'All'} are estimated from the vehicle's data." * (tested < len(cells))
    graded = f"Cells graded fit: {fit} of {len(cells)}, by the policy “{policy_name}”. It asks for at least "
    graded += f"{100 * policy.min_soh_c:g} % of the capacity when new, and also limits other wear and harm."
    sure = "“Very likely” is 19 times in 20. A capacity is above the low end of its ± range "
    sure += f"{100 * policy.confidence:g} times in 100."
    _list(pdf, [basis, graded, sure])
    pdf.heading("What it does not prove")
    _list(pdf, _LIMITS)
    pdf.heading("Its modules, each by its weakest cell" if figures["cells_per_module"] > 1 else "Its cells")
    head = ("Label", "From", "Serial number", "Capacity", "Known by", "Grade")
    pdf.rows([_row(part, sds_of(policy)) for part in parts], (1.1, 4.2, 2.8, 2.7, 2, 2.1), head)
    return pdf.as_bytes()


def _row(part: Part, sds: float) -> list[str]:
    cell, grade = part.weakest, max((cell["grade"] for cell in part.cells), key=list(_GRADES).index)
    decimals = 1 if cell["capacity_ah"] >= 10 else 2
    capacity = f"{cell['capacity_ah']:.{decimals}f} ± {sds * cell['capacity_sd_ah']:.{decimals}f} Ah"
    serial = (cell["serial"] or "") if len(part.cells) == 1 else ""
    basis = "bench test" if cell["tested"] else "estimate"
    return [part.mark, f"{part.origin}, {cell['pack']}", serial, capacity, basis, _GRADES[grade]]


def _past(cells: Sequence[Item]) -> list[tuple[str, str]]:
    def most(field: str, words: str, scale: float = 1) -> str:
        values = [cell[field] for cell in cells if cell[field] is not None]
        if not values:
            return "not logged"
        lacking = f"; not logged for {len(cells) - len(values)} of the cells" if len(values) < len(cells) else ""
        return (words.format(scale * max(values)) if max(values) else "none seen") + lacking

    return [
        ("Came from", ", ".join(dict.fromkeys(cell["pack"] for cell in cells))),
        ("Watched for", most("logged_h", "up to {:,.0f} hours")),
        ("Use in that time", most("full_cycles", "up to {:,.1f} full charges")),
        ("Highest temperature", most("temperature_max_c", "{:.0f} °C")),
        ("Time above 45 °C", most("hot_h", "up to {:,.1f} hours")),
        ("Charging in frost", most("cold_charge_cycles", "up to {:,.1f} full charges")),
        ("Time overcharged", most("over_voltage_h", "up to {:,.1f} minutes", 60)),
        ("Time too deeply discharged", most("under_voltage_h", "up to {:,.1f} minutes", 60)),
    ]
