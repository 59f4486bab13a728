"""What every request must pass, and what every response carries."""

import ipaddress
import re
from collections.abc import Collection
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Of the empty string. Plotly adds an empty <style>, and fills it from its script.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_STYLE}; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-cache",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    def __init__(self, app: ASGIApp, hosts: Collection[str] | None) -> None:
        """`hosts` are allowed besides loopback's own names. None allows any."""
        self._app = app
        self._hosts = None if hosts is None else {"localhost", *map(_bare, hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        app = self._app
        if not self._allows(Headers(scope=scope).get("host", "localhost")):
            app = PlainTextResponse(
                "This dashboard does not answer to that name; see --dashboard-host.\n", 403
            )
        await app(scope, receive, send_guarded)

    def _allows(self, host: str) -> bool:
        """A web page could otherwise point a name of its own at 127.0.0.1, and read the market."""
        if self._hosts is None or (name := _bare(host)) in self._hosts:
            return True
        try:
            return ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False


def _bare(host: str) -> str:
    """Without its port, and in the one spelling that an address has."""
    for name in (host, re.sub(r":[0-9]*$", "", host)):
        with suppress(ValueError):
            return str(ipaddress.ip_address(name.strip("[]")))
    return name.lower().removesuffix(".")
