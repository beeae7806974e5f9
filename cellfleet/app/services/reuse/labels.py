"""Labels with QR codes, for A4 sheets of 21 that measure 63.5 × 38.1 mm."""

from collections.abc import Sequence
from typing import NamedTuple

from cellfleet.app.services.pdf import INK, MUTED, Pdf
from cellfleet.app.services.reuse.candidates import Item
from cellfleet.app.services.reuse.set_parts import amount, chemistry, energy, steps_of
from cellfleet.store.cell_sets import CellSet

_COLUMNS, _ROWS = 3, 7
_LEFT_MM, _TOP_MM, _ACROSS_MM, _DOWN_MM = 7.25, 15.15, 66.0, 38.1
_PADDING_MM, _QR_MM, _TEXT_MM = 2.0, 25.0, 33.5
_LINE_MM = 3.7


class _Label(NamedTuple):
    title: str
    lines: list[str]
    code: str  # in small print, for those without a scanner
    link: str


def of_cells(items: Sequence[Item], site: str) -> bytes:
    """They say nothing that a test could change, so they can go on as the cells come out."""
    labels = []
    for item in items:
        lines = [f"from {item['pack']}", f"module {item['module']}", chemistry(item["chemistry"]), item["serial"] or ""]
        labels.append(_Label(f"Cell {item['cell']}", lines, item["cell_id"], _link(site, item)))
    return _sheets("Cell labels", labels)


def of_set(saved: CellSet, site: str) -> bytes:
    figures, kind = saved.document, chemistry(saved.document["chemistry"])
    size = f"{amount(figures['nominal_voltage_v'])} V, {energy(figures['usable_kwh'])}"
    lines = [saved.name, size, f"Used {kind} cells", f"Matched {saved.saved_at:%d %b %Y}"]
    labels = [_Label("Set", lines, saved.id, f"{site}/reuse/set?id={saved.id}")]
    for part in (part for step in steps_of(saved) for part in step):
        first, capacity = part.cells[0], f"{kind}, {amount(part.weakest['capacity_ah'])} Ah"
        serial = first["serial"] if len(part.cells) == 1 else None
        lines = [saved.name, capacity, part.origin, f"from {first['pack']}", serial or ""]
        labels.append(_Label(part.mark, lines, first["cell_id"], _link(site, first)))
    return _sheets(f"Labels of {saved.name}", labels)


def _link(site: str, item: Item) -> str:
    return f"{site}/reuse/cell?id={item['cell_id']}"


def _sheets(title: str, labels: Sequence[_Label]) -> bytes:
    pdf = Pdf(title)
    pdf.set_margin(0)
    for number, label in enumerate(labels):
        row, column = divmod(number % (_COLUMNS * _ROWS), _COLUMNS)
        if number and not (row or column):
            pdf.add_page()
        left_mm, top_mm = _LEFT_MM + column * _ACROSS_MM + _PADDING_MM, _TOP_MM + row * _DOWN_MM + 2 * _PADDING_MM
        pdf.qr_code(label.link, left_mm, top_mm, _QR_MM)
        pdf.set_xy(left_mm + _QR_MM + 1, top_mm + 0.5)
        pdf.style(15, bold=True)
        pdf.cell(_TEXT_MM, 6.5, pdf.shortened(label.title, _TEXT_MM), new_x="LEFT", new_y="NEXT")
        pdf.style(7.5, colour=INK)
        for line in filter(None, label.lines):
            pdf.cell(_TEXT_MM, _LINE_MM, pdf.shortened(line, _TEXT_MM), new_x="LEFT", new_y="NEXT")
        pdf.set_xy(left_mm + 1.3, top_mm + _QR_MM + 1.5)
        pdf.style(6.5, colour=MUTED)
        pdf.cell(text=pdf.shortened(label.code, _QR_MM + _TEXT_MM))
    return pdf.as_bytes()
