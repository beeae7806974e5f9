"""What holds for every request: a bound on its body, its true scheme, and protective headers on its answer."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cellfleet.ingest.formats.frames import MAX_FRAME_BYTES

# Plots style their own elements, so inline styles are allowed. Inline scripts never are.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; font-src 'self'; "
        "img-src 'self' data: blob:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _came_over_tls(headers: Headers) -> bool:
    """By the word of a proxy or a browser. Any sender is believed: it can only make its own cookie stricter."""
    return (
        headers.get("x-forwarded-proto", "").lower().startswith("https")
        or re.search(r'(^|;) *proto="?https', headers.get("forwarded", "").partition(",")[0].lower()) is not None
        or headers.get("origin") == f"https://{headers.get('host')}"
    )


class Guards:
    """A route that streams a larger body raises `request.state.max_body_bytes` before it reads any."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        state = scope.setdefault("state", {})
        state["max_body_bytes"] = MAX_FRAME_BYTES
        sent = Headers(scope=scope)
        if _came_over_tls(sent):
            scope["scheme"] = "https"
        declared = sent.get("content-length", "")
        declared_bytes, read_bytes = int(declared) if declared.isdecimal() else 0, 0

        async def receive_within_limit() -> Message:
            nonlocal read_bytes
            if declared_bytes <= state["max_body_bytes"]:
                message = await receive()
                read_bytes += len(message.get("body", b""))
                if read_bytes <= state["max_body_bytes"]:
                    return message
            raise HTTPException(413, f"this request's body may take at most {state['max_body_bytes']:,} bytes")

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                # Only the browser knows by which scheme, name and port it reaches a proxy.
                own = f"{scope['scheme']}://{sent.get('host')}"
                if re.match(rf"{re.escape(own)}/(?![/\\])", headers.get("location", "")):
                    headers["location"] = headers["location"].removeprefix(own)
            await send(message)

        await self._app(scope, receive_within_limit, send_with_headers)
