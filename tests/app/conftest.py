import os
import shutil
import signal
import subprocess
import sys

import pytest

pytest.importorskip("nicegui", reason="the map needs the extra [app]")


@pytest.fixture
def serve():
    """Starts `skymetrology serve`, and returns the address that it prints."""
    servers = []

    def start(*arguments):
        """Start the server, after stopping one that runs already.

        The laptop's clock is a day's journey from any site.
        """
        stop()
        plain = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
        command = [
            sys.executable,
            "-m",
            "skymetrology",
            "serve",
            "--no-browser",
            *map(str, arguments),
        ]
        servers.append(
            subprocess.Popen(
                command, stdout=subprocess.PIPE, text=True, env=plain | {"TZ": "Pacific/Auckland"}
            )
        )
        return servers[-1].stdout.readline().split()[1]

    def stop():
        while servers:
            server = servers.pop()
            server.send_signal(signal.SIGINT)
            server.communicate(timeout=120)

    yield start
    stop()


@pytest.fixture
def page():
    """A laptop's window. A broken script, or a request for another machine, fails the test."""
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("the map is tested in Chromium, which is not installed")
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        window, faults = (
            browser.new_page(
                viewport={"width": 1366, "height": 768}, timezone_id="Pacific/Auckland"
            ),
            [],
        )

        window.set_default_timeout(90_000)

        def stop(route):
            faults.append(route.request.url)
            route.abort()

        window.context.route(lambda address: not address.startswith("http://127.0.0.1:"), stop)
        window.on("pageerror", lambda error: faults.append(str(error)))
        window.on(
            "console",
            lambda line: "Content Security Policy" in line.text and faults.append(line.text),
        )
        yield window
        browser.close()
    assert faults == []
