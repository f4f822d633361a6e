"""Keeping out other users of the computer, and other web sites in the same browser."""

from secrets import compare_digest

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class Guard:
    """Middleware that lets in only requests from our page that carry the secret key.

    The key comes once in the address, and then in a cookie. Checking the Host and Origin headers
    stops other sites. The page may load pictures from ``tile_host``, and nothing else from outside.
    """

    def __init__(self, app: ASGIApp, key: str, port: int, tile_host: str) -> None:
        self.app = app
        self.key = key
        self.cookie = f"skymetrology-{port}"  # browsers share cookies among ports
        self.hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        self.headers = {
            "set-cookie": f"{self.cookie}={key}; Path=/; HttpOnly; SameSite=Strict",
            "referrer-policy": "strict-origin",
            "content-security-policy": (
                "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; "
                f"img-src 'self' data: {tile_host}; frame-ancestors 'none'"
            ),
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass a request on to the app, with our headers on its response, or refuse it."""

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self.headers)
            await send(message)

        status = None if scope["type"] == "lifespan" else self._refusal(HTTPConnection(scope))
        if not status:
            await self.app(scope, receive, with_headers)
        elif scope["type"] == "websocket":
            # Before the handshake, this is answered with 403.
            await send({"type": "websocket.close"})
        else:
            response = PlainTextResponse(
                "Open the address that skymetrology serve printed.", status
            )
            await response(scope, receive, send)

    def _refusal(self, request: HTTPConnection) -> int | None:
        """Return the HTTP status with which to refuse a request, or None to let it in."""
        host = request.headers.get("host")
        if host not in self.hosts or request.headers.get("origin") not in (None, f"http://{host}"):
            return 403
        given = request.query_params.get("key") or request.cookies.get(self.cookie, "")
        return None if compare_digest(given.encode(errors="replace"), self.key.encode()) else 401
