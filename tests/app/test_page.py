"""The page in a real browser, as a pilot uses it."""

import json
import os
import shutil
import zipfile

import numpy as np
from playwright.sync_api import expect

import skymetrology
from skymetrology.app.layers import degrees

LONG = 300_000  # milliseconds; the kernels may have to be compiled first
NAME = "<img src=x onerror=alert(1)> mast"


class Pilot:
    def __init__(self, page, address, folder):
        self.page, self.site = page, skymetrology.load_campaign(folder).site.build()
        page.goto(address)
        expect(page.get_by_title("Home 1")).to_be_visible()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def take(self, tool):
        self.press(tool)
        expect(self.page.locator(".leaflet-container:is([data-tool]):not([data-tool=''])")).to_be_visible()

    def pixel(self, place):
        corner = self.page.locator(".leaflet-container").bounding_box()
        point = self.page.evaluate("at => sky.map.latLngToContainerPoint(at)", degrees(self.site, np.array(place)))
        return corner["x"] + point["x"], corner["y"] + point["y"]

    def drag(self, first, *others):
        self.page.mouse.move(*self.pixel(first))
        self.page.mouse.down()
        for place in others:
            self.page.mouse.move(*self.pixel(place), steps=3)
        self.page.mouse.up()

    def fence(self, *corners):
        self.take("Fence")
        for corner in (*corners, corners[0]):
            self.page.mouse.click(*self.pixel(corner))
        self.sees("fence", exact=True)

    def show(self, *corners):
        self.page.evaluate("at => { sky.fit(at) }", degrees(self.site, np.array(corners)))

    def sees(self, text, timeout=None, exact=False):
        expect(self.page.get_by_text(text, exact=exact).first).to_be_visible(timeout=timeout)

    def snap(self, name):
        if folder := os.environ.get("SKYMETROLOGY_SCREENSHOTS"):
            self.page.wait_for_timeout(1000)
            self.page.screenshot(path=f"{folder}/{name}.png")


def test_from_init_to_a_rehearsed_result(cli, serve, page, tmp_path):
    folder = tmp_path / "north-field"
    cli("init", "heliostat", folder)
    comments = [line.partition("#")[2] for line in (folder / "campaign.toml").read_text().splitlines()]
    layout = np.genfromtxt(folder / "heliostats.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    pilot = Pilot(page, serve(folder), folder)
    pilot.snap("start")
    pilot.show((-90, -30), (90, 150))

    wanted = layout[layout["north_m"] < layout["north_m"].min() + 4]
    west, east, north = wanted["east_m"].min() - 4, wanted["east_m"].max() + 4, wanted["north_m"].mean()
    pilot.take("Select")
    pilot.drag((west, north - 4), (east, north - 4), (east, north + 4), (west, north + 4))
    pilot.sees(f"{len(wanted)} of {len(layout)} mirrors")
    pilot.drag((25, 20), (35, 30))
    pilot.take("Obstacle")
    pilot.drag((-60, 120), (-57, 120))
    page.get_by_label("Name").fill(NAME)
    page.get_by_label("Height above the ground [m]").fill("12")
    pilot.press("Add obstacle")
    expect(page.locator(".leaflet-tooltip", has_text=NAME)).to_be_visible()
    expect(page.locator(".q-dialog")).to_have_count(0)

    pilot.fence((20, 10), (50, 10), (50, 45), (20, 45))
    pilot.press("Save and plan")
    expect(page.get_by_role("alert").filter(has_text="fence")).to_be_visible(timeout=LONG)
    pilot.sees("refused here")
    pilot.snap("refusal")

    pilot.show((-90, -30), (90, 150))
    pilot.fence((-85, -25), (85, -25), (85, 145), (-85, 145))
    pilot.press("Save and plan")
    pilot.press("Cancel")
    expect(page.get_by_role("button", name="Cancel")).to_be_hidden()
    pilot.press("Plan")
    pilot.sees("Download the missions", LONG)
    expect(page.get_by_role("status").filter(has_text="Good: no check speaks against this plan.")).to_be_visible()
    clock = page.get_by_text(" m up")
    before = clock.inner_text()
    page.get_by_role("slider").click(position={"x": 450, "y": 10})
    expect(clock).not_to_have_text(before)
    pilot.snap("plan")
    with page.expect_download() as download:
        pilot.press("QGroundControl")

    saved = skymetrology.load_campaign(folder)
    assert set(saved.flight.measure) == set(wanted["id"])
    assert np.allclose(saved.flight.home_m, (35, 30, 0), atol=1)
    assert saved.obstacles[1].name == NAME
    assert all(comment in (folder / "campaign.toml").read_text() for comment in comments)
    assert cli("plan", folder, "-o", tmp_path / "again")[0] == 0
    with zipfile.ZipFile(download.value.path()) as missions:
        assert missions.read("sortie-01.plan") == (tmp_path / "again/sortie-01.plan").read_bytes()

    pilot.press("Rehearse")
    pilot.sees("Result of the rehearsal", LONG)
    pilot.snap("result")
    assert json.loads((folder / "rehearsal-result/summary.json").read_text())["measured"] == len(wanted)
    page.wait_for_timeout(500)  # the map takes the slider's room
    page.mouse.click(*pilot.pixel((wanted["east_m"][0], wanted["north_m"][0])))
    pilot.sees(f"{wanted['id'][0]}: ")
    expect(page.locator(".q-dialog img")).to_be_visible()
    pilot.snap("mirror")
    pilot.press("Close")

    # The rehearsal's photos stand in for a flight's.
    shutil.copytree(folder / "rehearsal/photos", folder / "photos")
    pilot.press("Check photos")
    pilot.sees("to take again, in red", LONG)
    pilot.snap("retakes")
