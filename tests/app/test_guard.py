import http.client
import socket
from urllib.parse import urlsplit

import pytest

WEBSOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


def test_only_the_key_from_the_own_page_opens_anything(cli, serve, tmp_path):
    import nicegui

    cli("init", "heliostat", tmp_path)
    (tmp_path / "plan").mkdir()
    (tmp_path / "plan/report.html").write_text("briefing")
    address = urlsplit(serve(tmp_path))

    def get(path, **headers):
        connection = http.client.HTTPConnection(address.hostname, address.port, timeout=30)
        connection.request("GET", path, headers=headers)
        return connection.getresponse()

    assert address.hostname == "127.0.0.1"
    cookie = get(f"/?{address.query}").getheader("set-cookie").partition(";")[0]
    routes = {
        "/": 200,
        "/report/plan": 200,
        "/report/..": 404,
        "/campaign.toml": 404,
        "/background/0/0/0": 404,
    }
    routes |= {f"/_nicegui/{nicegui.__version__}/static/nicegui.js": 200, WEBSOCKET: 101}
    for path, status in routes.items():
        extra = UPGRADE if path == WEBSOCKET else {}
        assert get(path, Cookie=cookie, **extra).status == status, path
        assert get(path, **extra).status in (401, 403), path
        assert get(path, Cookie=cookie[:-1] + "é", **extra).status in (401, 403), path
        for foreign in (
            {"Host": "example.org"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
        ):
            assert get(path, Cookie=cookie, **extra, **foreign).status == 403, (path, foreign)


def test_a_busy_port_and_a_method_without_a_field_are_explained(cli, tmp_path):
    cli("init", "heliostat", tmp_path / "field")
    cli("init", "flux", tmp_path / "flux")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        code, _, error = cli("serve", tmp_path / "field", "--port", busy.getsockname()[1])
    assert (code, "Omit --port" in error) == (1, True)
    assert "no flight over a field" in cli("serve", tmp_path / "flux")[2]


@pytest.mark.parametrize("package", ["nicegui", "tomlkit"])
def test_without_the_extra_it_says_how_to_install_it(cli, monkeypatch, package):
    monkeypatch.setattr("skymetrology.cli.commands.find_spec", lambda name: name != package)
    assert "pip install 'skymetrology[app]'" in cli("serve")[2]
