"""`serve`: one page on which a campaign is started, planned and evaluated.

It holds no planning logic.
"""

import secrets
import socket
import webbrowser
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from nicegui import app, ui

from skymetrology.app.background import ONLINE_HOST, Tiles, read_background
from skymetrology.app.desk import Desk
from skymetrology.app.guard import Guard
from skymetrology.app.page import Page
from skymetrology.app.start_page import StartPage
from skymetrology.errors import JobError

LOOPBACK = "127.0.0.1"


class Home:
    """The folder that is served, and its desk once it has a campaign."""

    def __init__(self, campaign: Path, output: Path | None) -> None:
        self.campaign, self._output = campaign, output
        self.desk: Desk | None = None
        self.open()

    def open(self) -> None:
        is_empty = self.campaign.is_dir() and not (self.campaign / "campaign.toml").exists()
        if not self.desk and not is_empty:
            self.desk = Desk(self.campaign, self._output)

    def close(self) -> None:
        if self.desk:
            self.desk.cancel()


def serve(
    campaign: Path, output: Path | None, port: int, background: Path | None, opens_browser: bool
) -> None:
    """Serve the page until the process is interrupted. Port 0 is any free one."""
    home = Home(campaign, output)
    ground = read_background(background) if background else None
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise JobError(
            f"Port {port} cannot be used ({error.strerror}). Omit --port to get a free one."
        ) from None
    port, key = listener.getsockname()[1], secrets.token_urlsafe(24)
    site = FastAPI(openapi_url=None)

    @site.get("/report/{name:path}")
    def report(name: str) -> Response:
        path = home.desk.shelf.published(name) if home.desk else None
        return FileResponse(path) if path else Response(status_code=404)

    @site.get("/background/{zoom}/{column}/{row}")
    def tile(zoom: int, column: int, row: int) -> Response:
        content = (
            ground.tile(zoom, column, row) if isinstance(ground, Tiles) else ground and ground.png
        )
        return Response(content) if content else Response(status_code=404)

    @ui.page("/", response_timeout=60)
    async def page() -> None:
        home.open()
        if home.desk:
            await Page(home.desk, ground).start()
        else:
            StartPage(home.campaign)

    app.on_shutdown(home.close)
    ui.run_with(site, title="skymetrology", reconnect_timeout=60, show_welcome_message=False)
    address = f"http://{LOOPBACK}:{port}/?key={key}"
    print(f"Open {address}\nOnly this computer can reach it. Ctrl+C stops it.", flush=True)
    if opens_browser:
        webbrowser.open(address)
    config = uvicorn.Config(
        Guard(site, key, port, ONLINE_HOST), log_level="warning", timeout_graceful_shutdown=2
    )
    uvicorn.Server(config).run([listener])
