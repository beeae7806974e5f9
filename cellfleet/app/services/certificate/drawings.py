"""The certificate's two pictures: the map of cells, and the history of health."""

import math
from datetime import UTC, datetime

import numpy as np

from cellfleet.app.services.ageing.report import SURE_SDS
from cellfleet.app.services.pdf import ACCENT, CRITICAL, LINE, MUTED, PAPER, Pdf
from cellfleet.estimators.core.samples import Floats

# As on the dashboard: by the points of health below the pack's median.
_BELOW_MEDIAN = (-0.06, 0.0, 0.024, 0.072, 0.12)
_SHADES = np.array([(98, 196, 178), (220, 240, 236), (220, 240, 236), (251, 197, 92), (238, 106, 77)])
_BAND = (208, 231, 228)
_MOST_LABELLED = 200
_PLOT_MM, _AXIS_MM = 42.0, 12.0
_TIME_TICKS = 4


def cell_map(pdf: Pdf, soh_c: Floats) -> None:
    """Row by row from cell 1. NaN is unknown."""
    count, median = len(soh_c), np.nanmedian(soh_c)
    is_labelled = count <= _MOST_LABELLED
    columns = 16 if count <= 112 else 20 if is_labelled else 50
    width_mm, height_mm = pdf.epw / columns, 6.6 if count <= 112 else 5.6 if is_labelled else 2.6
    left_mm, top_mm = pdf.l_margin, pdf.y
    for index, value in enumerate(soh_c):
        x_mm, y_mm = left_mm + index % columns * width_mm, top_mm + index // columns * height_mm
        if np.isnan(value):
            pdf.set_fill_color(PAPER)
        else:
            pdf.set_fill_color(*(round(np.interp(median - value, _BELOW_MEDIAN, shade)) for shade in _SHADES.T))
        pdf.rect(x_mm, y_mm, width_mm - 0.5, height_mm - 0.5, "F")
        if is_labelled:
            pdf.style(4.5, colour=MUTED)
            pdf.text(x_mm + 0.6, y_mm + 1.9, str(index + 1))
            pdf.style(7.5)
            pdf.text(
                x_mm + width_mm / 2 - 1.6, y_mm + height_mm - 1.4, "?" if np.isnan(value) else f"{100 * value:.0f}"
            )
    pdf.set_y(top_mm + math.ceil(count / columns) * height_mm + 1)


def history(pdf: Pdf, time_s: Floats, soh_c: Floats, soh_c_sd: Floats, promised: float | None) -> None:
    """Two or more known points, in their band. `promised` is drawn as a line."""
    low, high = soh_c - SURE_SDS * soh_c_sd, soh_c + SURE_SDS * soh_c_sd
    bottom = max(math.floor(10 * min(low.min(), promised or 1) - 0.1), 0)
    top = min(math.ceil(10 * max(high.max(), 1)), 15)
    left_mm, top_mm, width_mm = pdf.l_margin + _AXIS_MM, pdf.y + 2, pdf.epw - _AXIS_MM

    def y_of(values: Floats | float) -> Floats:
        return np.asarray(top_mm + _PLOT_MM * np.clip((top - 10 * values) / (top - bottom), 0, 1))

    x_mm = left_mm + width_mm * (time_s - time_s[0]) / np.ptp(time_s)
    pdf.set_fill_color(_BAND)
    pdf.polygon([*zip(x_mm, y_of(high), strict=True), *zip(x_mm[::-1], y_of(low[::-1]), strict=True)], style="F")
    pdf.style(7, colour=MUTED)
    with pdf.local_context(draw_color=LINE, line_width=0.15):
        for tenth in range(bottom, top + 1):
            pdf.line(left_mm, y_mm := float(y_of(tenth / 10)), left_mm + width_mm, y_mm)
            pdf.text(pdf.l_margin, y_mm + 0.9, f"{10 * tenth} %")
    for share in np.linspace(0, 1, _TIME_TICKS):
        day = day_of(time_s[0] + share * np.ptp(time_s))
        pdf.text(left_mm + share * (width_mm - pdf.get_string_width(day)), top_mm + _PLOT_MM + 4, day)
    with pdf.local_context(draw_color=ACCENT, line_width=0.5):
        pdf.polyline(list(zip(x_mm, y_of(soh_c), strict=True)))
    if promised:
        with pdf.local_context(draw_color=CRITICAL, line_width=0.25, dash_pattern={"dash": 1, "gap": 1, "phase": 0}):
            pdf.line(left_mm, y_mm := float(y_of(promised)), left_mm + width_mm, y_mm)
    pdf.set_y(top_mm + _PLOT_MM + 6)


def day_of(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%d %b %Y}".lstrip("0")
