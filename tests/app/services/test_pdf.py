from pypdfium2 import PdfDocument

from cellfleet.app.services.pdf import Pdf

NAMES = ["配送車 その１", "배송 트럭", "Фургон №7", "Łódź {nb} **bold** <b>"]


def pages_of(pdf):
    return [page.get_textpage().get_text_range() for page in PdfDocument(pdf.as_bytes())]


def test_names_in_any_script_are_printed_as_they_are(caplog):
    pdf = Pdf("配送車", foot="配送車")
    for name in NAMES:
        pdf.paragraph(name, bold=True)
    pdf.paragraph("no font has \U000f0001\x07")
    for shaped in ("شاحنة", "משאית", "वैन संख्या", "รถตู้"):
        pdf.paragraph(shaped)
    (text,) = pages_of(pdf)
    assert [name for name in NAMES if name.replace(" ", "") not in text.replace(" ", "")] == []
    assert text.count("\N{REPLACEMENT CHARACTER}") == 1
    assert "missing" not in caplog.text


def test_a_long_table_repeats_its_head_and_cuts_what_does_not_fit():
    pdf = Pdf("Cells")
    pdf.rows([(f"cell {number}", "long " * 100) for number in range(60)], (1, 3), head=("Position", "Note"))
    first, second = pages_of(pdf)
    assert first.startswith("Position") and second.startswith("Position")
    assert (first + second).count("…") == 60
