"""How routes answer with a PDF."""

from typing import Any

from fastapi import Response

PDF: dict[int | str, dict[str, Any]] = {200: {"content": {"application/pdf": {}}}}
_HEADERS = {
    # Browsers show a PDF as a plug-in, which the pages' policy forbids.
    "Content-Security-Policy": "default-src 'none'; object-src 'self'; style-src 'unsafe-inline'",
    "Referrer-Policy": "no-referrer",
    "X-Robots-Tag": "noindex",
}


def as_pdf(content: bytes, name: str) -> Response:
    headers = _HEADERS | {"Content-Disposition": f'inline; filename="{name}.pdf"'}
    return Response(content, media_type="application/pdf", headers=headers)
