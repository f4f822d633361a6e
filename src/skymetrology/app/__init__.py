"""The `serve` command: one web page on which a campaign is started, planned and evaluated.

The page is built with NiceGUI and a Leaflet map, and holds no planning logic. `workspace` has the
state that all open pages share, `page` shows it, and `steps` calls the API in a job's process.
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
from skymetrology.app.guard import Guard
from skymetrology.app.page import Page
from skymetrology.app.start_page import StartPage
from skymetrology.app.workspace import Workspace
from skymetrology.errors import JobError

LOOPBACK = "127.0.0.1"


class ServedFolder:
    """The folder or campaign file that is served. It has a workspace once it has a campaign."""

    def __init__(self, campaign: Path, output: Path | None) -> None:
        self.campaign = campaign
        self._output = output
        self.workspace: Workspace | None = None
        self.open()

    def open(self) -> None:
        """Open the workspace, unless it is open already or there is no campaign yet."""
        is_empty = self.campaign.is_dir() and not (self.campaign / "campaign.toml").exists()
        if not self.workspace and not is_empty:
            self.workspace = Workspace(self.campaign, self._output)

    def close(self) -> None:
        """Stop any job that is still running."""
        if self.workspace:
            self.workspace.cancel()


def serve(
    campaign: Path, output: Path | None, port: int, background: Path | None, opens_browser: bool
) -> None:
    """Serve the page on this computer only, until the process is interrupted.

    ``output`` is the folder for plans and results, and by default the campaign's. Port 0 takes any
    free one. ``background`` is a GeoTIFF or MBTiles file to lay under the map.
    """
    served = ServedFolder(campaign, output)
    background_picture = read_background(background) if background else None
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise JobError(
            f"Port {port} cannot be used ({error.strerror}). Omit --port to get a free one."
        ) from None
    port = listener.getsockname()[1]
    key = secrets.token_urlsafe(24)  # `Guard` lets in only a browser that was given this secret
    web_app = FastAPI(openapi_url=None)

    @web_app.get("/report/{name:path}")
    def report(name: str) -> Response:
        """Send a report, or a table that lies beside one."""
        path = served.workspace.archive.published(name) if served.workspace else None
        return FileResponse(path) if path else Response(status_code=404)

    @web_app.get("/background/{zoom}/{column}/{row}")
    def tile(zoom: int, column: int, row: int) -> Response:
        """Send one tile of the background. A GeoTIFF is one picture, whichever is asked for."""
        if isinstance(background_picture, Tiles):
            content = background_picture.tile(zoom, column, row)
        else:
            content = background_picture.png if background_picture else None
        return Response(content) if content else Response(status_code=404)

    @ui.page("/", response_timeout=60)
    async def page() -> None:
        served.open()
        if served.workspace:
            await Page(served.workspace, background_picture).start()
        else:
            StartPage(served.campaign)

    app.on_shutdown(served.close)
    ui.run_with(web_app, title="skymetrology", reconnect_timeout=60, show_welcome_message=False)
    address = f"http://{LOOPBACK}:{port}/?key={key}"
    print(f"Open {address}\nOnly this computer can reach it. Ctrl+C stops it.", flush=True)
    if opens_browser:
        webbrowser.open(address)
    config = uvicorn.Config(
        Guard(web_app, key, port, ONLINE_HOST), log_level="warning", timeout_graceful_shutdown=2
    )
    uvicorn.Server(config).run([listener])
