"""Lets only the user's own page in: not other users of the computer, nor other sites in the same browser."""

from secrets import compare_digest

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class Guard:
    """The key comes once in the address, and then in a cookie. The page may load pictures from ``tile_host``."""

    def __init__(self, app: ASGIApp, key: str, port: int, tile_host: str) -> None:
        self.app, self.key, self.cookie = (
            app,
            key,
            f"skymetrology-{port}",
        )  # browsers share cookies among ports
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
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self.headers)
            await send(message)

        if scope["type"] == "lifespan" or not (status := self._refusal(HTTPConnection(scope))):
            await self.app(scope, receive, with_headers)
        elif scope["type"] == "websocket":
            await send(
                {"type": "websocket.close"}
            )  # before the handshake, this is answered with 403
        else:
            await PlainTextResponse("Open the address that skymetrology serve printed.", status)(
                scope, receive, send
            )

    def _refusal(self, request: HTTPConnection) -> int | None:
        host = request.headers.get("host")
        if host not in self.hosts or request.headers.get("origin") not in (None, f"http://{host}"):
            return 403
        given = request.query_params.get("key") or request.cookies.get(self.cookie, "")
        return None if compare_digest(given.encode(errors="replace"), self.key.encode()) else 401
