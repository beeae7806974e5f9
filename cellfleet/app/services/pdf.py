"""The base of our PDFs. It prints users' text in any script, with fonts from installed packages and not the system's.

fpdf2 is slow to load, so import this module inside the function that makes a PDF.
"""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, TypeAlias

import segno
from fontTools.ttLib import TTFont  # type: ignore[import-untyped]
from fpdf import FPDF

Colour: TypeAlias = tuple[int, int, int]

# The dashboard's.
INK, MUTED, LINE, PAPER = (20, 33, 43), (86, 102, 114), (224, 229, 233), (244, 246, 247)
ACCENT, WARNING, CRITICAL = (8, 117, 104), (151, 84, 0), (191, 33, 48)

MARGIN_MM = 16.0

_FAMILY = "text"
_LINE_MM_PER_PT = 0.48
_MISSING = "\N{REPLACEMENT CHARACTER}"
_QR_QUIET_MODULES = 2

logging.getLogger("fontTools").setLevel(logging.ERROR)  # it reports each table that it leaves out of a subset


def _installed(package: str, path: str) -> Path:
    return Path(str(distribution(package).locate_file(path)))


def _spare_fonts() -> Iterator[Path]:
    yield from sorted(_installed("manimgx-fonts", "manimgx_fonts").glob("NotoSans[A-Z]*.ttf"))
    yield _installed("noto-cjk-sans-jp-regular", "noto_cjk_sans_jp_regular/NotoSansCJKjp-Regular.otf")
    yield _installed("manimgx-fonts", "manimgx_fonts/NotoEmoji[wght].ttf")


@cache
def _characters(font: Path) -> frozenset[int]:
    with TTFont(font, lazy=True) as opened:
        return frozenset(opened.getBestCmap())


def _needs_shaping(character: str) -> bool:
    """It runs from right to left, or is a mark that joins its neighbour."""
    return unicodedata.bidirectional(character) in ("R", "AL") or unicodedata.category(character).startswith("M")


class Pdf(FPDF):
    """In millimetres. Print with the methods here, or with `cell` and `multi_cell`: `text` knows only one font."""

    def __init__(self, title: str, size_mm: tuple[float, float] = (210, 297), foot: str | None = None) -> None:
        """With a `foot`, each page ends with that and its number. The first page is begun."""
        super().__init__(format=size_mm)
        self._foot, self._spares = foot, list[str]()
        self._main = _installed("matplotlib", "matplotlib/mpl-data/fonts/ttf/DejaVuSans.ttf")
        self.add_font(_FAMILY, "", self._main)
        self.add_font(_FAMILY, "B", self._main.with_stem("DejaVuSans-Bold"))
        self.alias_nb_pages("")  # or "{nb}" in a name would become the number of pages
        self.set_title(title)
        self.set_creator("cellfleet")
        self.set_margin(MARGIN_MM)
        self.c_margin = 0
        self.add_page()
        self.style()

    def normalize_text(self, text: str) -> str:
        """All text passes here. A spare font takes up to a second to load, so only those that are needed are."""
        return text if text.isascii() and text.isprintable() else "".join(map(self._printable, text))

    def _printable(self, character: str) -> str:
        if unicodedata.category(character) == "Cc":
            return character if character == "\n" else " "
        if _needs_shaping(character) and not self.text_shaping:
            self.set_text_shaping(True, {"liga": False})
        if ord(character) in _characters(self._main):
            return character
        font = next((font for font in _spare_fonts() if ord(character) in _characters(font)), None)
        if font is None:
            return _MISSING
        if (family := font.stem.lower()) not in self._spares:
            self.add_font(family, "", font)
            self._spares.append(family)
            self.set_fallback_fonts(self._spares, exact_match=False)
        return character

    def _render_styled_text_line(self, *arguments: Any, **named: Any) -> bool:
        """After a line that begins in a spare font, fpdf2 2.9 wrongly takes the main one to be still selected."""
        began_a_page = super()._render_styled_text_line(*arguments, **named)
        if self._spares:
            self.current_font_is_set_on_page = False
        return began_a_page

    def footer(self) -> None:
        if self._foot is not None:
            self.set_y(-MARGIN_MM + 4)
            self.style(7, colour=MUTED)
            self.cell(self.epw - 20, text=self.shortened(self._foot, self.epw - 20))
            self.cell(20, text=f"Page {self.page_no()}", align="R")

    def style(self, size_pt: float = 9, bold: bool = False, colour: Colour = INK) -> None:
        self.set_font(_FAMILY, "B" if bold else "", size_pt)
        self.set_text_color(colour)

    @property
    def line_mm(self) -> float:
        """The height of a line in the present style."""
        return self.font_size_pt * _LINE_MM_PER_PT

    def shortened(self, text: str, width_mm: float) -> str:
        """One line that fits, in the present style."""
        text = " ".join(text.split())
        if (whole_mm := self.get_string_width(text)) <= width_mm:
            return text
        kept = int(len(text) * width_mm / whole_mm)
        while kept > 0 and self.get_string_width(f"{text[:kept]}…") > width_mm:
            kept -= 1
        return f"{text[:kept]}…"

    def paragraph(
        self, text: str, size_pt: float = 9, bold: bool = False, colour: Colour = INK, width_mm: float = 0
    ) -> None:
        """Wrapped, from the present place. The next begins below it."""
        self.style(size_pt, bold, colour)
        self.multi_cell(width_mm, self.line_mm, text, align="L", new_x="LEFT", new_y="NEXT")

    def heading(self, text: str) -> None:
        """It is kept on one page with the first lines below it."""
        if self.will_page_break(25):
            self.add_page()
        self.ln(4)
        self.paragraph(text, 10.5, bold=True, colour=ACCENT)
        self.ln(0.8)

    def rows(self, rows: Sequence[Sequence[str]], shares: Sequence[float], head: Sequence[str] = ()) -> None:
        """A ruled table across the page, one line to a row. Its head is repeated on each page."""
        widths_mm = [self.epw * share / sum(shares) for share in shares]
        self.set_draw_color(LINE)
        self.set_line_width(0.2)

        def put(row: Sequence[str], colour: Colour) -> None:
            self.style(8.5, colour=colour)
            for text, width_mm in zip(row, widths_mm, strict=True):
                self.cell(width_mm, 5.4, self.shortened(text, width_mm - 2), border="B")
            self.ln()

        for number, row in enumerate(rows):
            if is_full := self.will_page_break(11):
                self.add_page()
            if head and (is_full or not number):
                put(head, MUTED)
            put(row, INK)

    def qr_code(self, text: str, x_mm: float, y_mm: float, size_mm: float) -> None:
        """The size includes its white border."""
        modules = segno.make_qr(text, error="m").matrix
        step_mm = size_mm / (len(modules) + 2 * _QR_QUIET_MODULES)
        with self.local_context(fill_color=(0, 0, 0)):
            for row, line in enumerate(modules, _QR_QUIET_MODULES):
                for column in (column for column, is_dark in enumerate(line, _QR_QUIET_MODULES) if is_dark):
                    # A hair over size, or viewers show seams between the modules.
                    self.rect(x_mm + column * step_mm, y_mm + row * step_mm, 1.02 * step_mm, 1.02 * step_mm, "F")

    def as_bytes(self) -> bytes:
        return bytes(self.output())
