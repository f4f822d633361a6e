"""The page in a real browser, as a pilot uses it.

Every wait is for a condition, and none for a time.
"""

import json
import os
import re
import shutil
import zipfile
from datetime import datetime, timedelta
from itertools import combinations
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import skymetrology
from sim.rehearsal import IDEAL, SURVEYED, change_campaign, varied
from skymetrology.app.layers import CHOSEN, degrees
from skymetrology.plant.site import Site

pytestmark = pytest.mark.slow

LONG = 600_000  # milliseconds; the kernels may have to be compiled first
KEYSTROKE, PRESS = 60, 150  # milliseconds that a person takes for a key, and holds a button down
NAME = "<img src=x onerror=alert(1)> mast"
PLAN, AFTER = "Plan the flight", "After the flight"
MAP_IS_STILL = """() => {
    const box = sky.map.getContainer(), size = sky.map.getSize();
    return size.x === box.clientWidth && size.y === box.clientHeight && !sky.map._animatingZoom;
}"""
COLOURS = "() => sky.groups.mirrors.getLayers().map((layer) => layer.options.fillColor)"


class Pilot:
    def __init__(self, page, folder):
        self.page, self.folder = page, folder

    def open(self, address):
        self.page.goto(address)
        self.sees_map()

    def sees_map(self):
        expect(self.page.get_by_title("Home 1")).to_be_visible()
        self.site = skymetrology.load_campaign(self.folder).site.build()

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=isinstance(name, str))

    def press(self, name):
        self.button(name).click(delay=PRESS)

    def field(self, label):
        return self.page.get_by_label(label).and_(self.page.locator("input")).filter(visible=True)

    def type(self, label, text):
        self.field(label).click()
        self.page.keyboard.press("Control+A")
        self.page.keyboard.type(text, delay=KEYSTROKE)

    def choose(self, label, option):
        field = self.page.locator(".q-select").filter(
            has=self.page.get_by_text(label, exact=True), visible=True
        )
        field.click()
        self.page.get_by_role("option", name=option).click()
        expect(self.page.get_by_role("listbox")).to_have_count(0)

    def turn_to(self, tab):
        self.page.get_by_role("tab", name=tab).click()
        expect(
            self.button(re.compile("rocess" if tab == AFTER else "^(Save and plan|Plan)$"))
        ).to_be_visible()

    def plan(self):
        self.press(re.compile("^(Save and plan|Plan)$"))

    def take(self, tool):
        self.press(tool)
        expect(
            self.page.locator(".leaflet-container:is([data-tool]):not([data-tool=''])")
        ).to_be_visible()

    def pixel(self, place):
        self.page.wait_for_function(MAP_IS_STILL)
        corner = self.page.locator(".leaflet-container").bounding_box()
        point = self.page.evaluate(
            "at => sky.map.latLngToContainerPoint(at)", degrees(self.site, np.array(place))
        )
        return corner["x"] + point["x"], corner["y"] + point["y"]

    def drag(self, first, *others):
        self.page.mouse.move(*self.pixel(first))
        self.page.mouse.down()
        for place in others:
            self.page.mouse.move(*self.pixel(place), steps=3)
        self.page.mouse.up()

    def lasso(self, tool, west, south, east, north):
        self.take(tool)
        self.drag((west, south), (east, south), (east, north), (west, north))

    def fence(self, *corners):
        self.take("Fence")
        for corner in (*corners, corners[0]):
            self.page.mouse.click(*self.pixel(corner))
        expect(self.button("fence")).to_be_visible()
        expect(self.button("Save and plan")).to_be_visible()

    def show(self, *corners):
        self.page.evaluate("at => { sky.fit(at) }", degrees(self.site, np.array(corners)))

    def text(self, text):
        return self.page.get_by_text(text).filter(visible=True).first

    def sees(self, text, timeout=None):
        expect(self.text(text)).to_be_visible(timeout=timeout)

    def gets(self, text):
        """Wait for a job's outcome, but fail at once at a refusal."""
        expect(self.text(text).or_(self.page.get_by_role("alert")).first).to_be_visible(
            timeout=LONG
        )
        assert self.text(text).is_visible(), self.page.get_by_role("alert").all_inner_texts()

    def download(self, name):
        with self.page.expect_download() as download:
            self.button(name).first.click(delay=PRESS)
        return download.value.path()

    def snap(self, name):
        if folder := os.environ.get("SKYMETROLOGY_SCREENSHOTS"):
            self.page.wait_for_timeout(1500)
            self.page.screenshot(path=f"{folder}/{name}.png")


def overlapping(page, selector):
    """Return the pairs of visible elements that cover each other."""
    read = "(all) => all.map((one) => [one.innerText, one.getBoundingClientRect().toJSON()])"
    boxes = page.locator(selector).filter(visible=True).evaluate_all(read)
    assert len(boxes) > 1

    def cover(first, second, start, size):
        return (
            min(first[start] + first[size], second[start] + second[size])
            - max(first[start], second[start])
            > 1
        )

    pairs = combinations(boxes, 2)
    return [
        (a, b)
        for (a, one), (b, two) in pairs
        if cover(one, two, "x", "width") and cover(one, two, "y", "height")
    ]


def write_drawing(path):
    """Draw one loop of four collectors, each of four modules, near Guadix."""
    site = Site(37.2275, -3.0686, 1150.0)
    marks = []
    for number, (east, north) in enumerate([(0, 0), (0, 52), (17, 52), (17, 0)], 1):
        ends = site.to_geodetic(np.array([(east, north, 0.0), (east, north + 49.4, 0.0)]))
        line = " ".join(f"{longitude:.8f},{latitude:.8f},0" for latitude, longitude, _ in ends)
        marks.append(
            f"<Placemark><name>L01-{number}</name><LineString><coordinates>{line}</coordinates></LineString></Placemark>"
        )
    path.write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{"".join(marks)}</Document></kml>'
    )


def test_from_a_folder_with_only_a_drawing_to_a_downloaded_mission(cli, serve, page, tmp_path):
    folder = tmp_path / "guadix"
    folder.mkdir()
    write_drawing(folder / "collectors.kml")
    pilot = Pilot(page, folder)
    page.goto(serve(folder))
    expect(pilot.field("Latitude")).to_have_value(re.compile(r"37\.227"))
    expect(pilot.field("Time zone")).to_have_value("Europe/Madrid")
    pilot.choose("Collector", "EuroTrough")
    pilot.type("Axis above the lines", "3,3")
    pilot.choose("Aircraft", "dji-mavic-3e")
    pilot.press("Start the campaign")
    pilot.sees("Ground above the ellipsoid [m]: it is needed")
    pilot.type("Ground above the ellipsoid", "1150")
    pilot.snap("start")
    pilot.press("Start the campaign")
    pilot.sees_map()
    pilot.sees("16 of 16 mirrors, in 4 collectors")
    pilot.sees("the dji-mavic-3e's own camera of 3840 × 2160 px")
    pilot.sees("L01-3")

    pilot.show((-60, -90), (60, 90))
    pilot.lasso("Select", -14, -20, 14, -4)  # one module of each southern collector
    pilot.sees("8 of 16 mirrors, in 2 collectors")
    pilot.field("First take-off (Europe/Madrid)").fill("2027-03-12T11:30")
    pilot.type("Ceiling", "100")
    pilot.plan()  # straight from the field, which has not been left
    pilot.gets("Download the missions")
    pilot.sees(re.compile("takes off on 12 March 2027 at 11:30 CET"))
    pilot.snap("plant")
    archive = pilot.download("DJI Pilot")

    saved = skymetrology.load_campaign(folder)
    assert (saved.trough.axis_height_m, saved.trough.tracking, saved.flight.ceiling_m) == (
        3.3,
        True,
        100,
    )
    assert cli("plan", folder, "-o", tmp_path / "again")[0] == 0
    with zipfile.ZipFile(archive) as missions:
        assert missions.read("sortie-01.kmz") == (tmp_path / "again/sortie-01.kmz").read_bytes()
        assert set(pd.read_csv(missions.open("control-room.csv"))["collector"]) == {
            "L01-1",
            "L01-4",
        }

    page.set_viewport_size({"width": 800, "height": 700})
    page.wait_for_function(MAP_IS_STILL)
    assert overlapping(page, ".leaflet-tooltip, .home") == []
    assert overlapping(page, ".border-b :is(.q-btn, .q-checkbox, .text-gray-600)") == []
    assert page.evaluate("document.documentElement.scrollWidth") == 800
    pilot.snap("narrow")


def test_typing_drawing_and_refusals(cli, serve, page, tmp_path):
    folder = tmp_path / "north-field"
    cli("init", "heliostat", folder)
    comments = [
        line.partition("#")[2] for line in (folder / "campaign.toml").read_text().splitlines()
    ]
    pilot = Pilot(page, folder)
    pilot.open(serve(folder))
    pilot.sees("So small a camera suits only rehearsals")
    pilot.show((-90, -30), (90, 150))

    pilot.type("Photo spacing", "0,4")
    page.keyboard.press("Tab")
    page.keyboard.type("70", delay=KEYSTROKE)
    page.keyboard.press("Tab")
    page.keyboard.type("1,200", delay=KEYSTROKE)
    pilot.plan()
    pilot.sees("is 1,200 meant as 1200 or as 1.200?")
    expect(pilot.button("Cancel")).to_be_hidden()
    expect(pilot.field("Photo spacing")).to_have_value("0.4")
    pilot.type("Ceiling", "110")

    pilot.lasso("Select", -20, 51, 20, 59)
    pilot.sees("4 of 12 mirrors")
    pilot.take("Obstacle")
    pilot.drag((-60, 120), (-57, 120))
    pilot.type("Height above the ground", "12")
    pilot.field("Name").fill(NAME)
    pilot.button("Add obstacle").dblclick()
    expect(page.locator(".leaflet-tooltip", has_text=f"{NAME}, 12 m")).to_be_visible()
    expect(page.locator(".q-dialog")).to_have_count(0)
    pilot.press(NAME)
    expect(pilot.field("Height above the ground")).to_have_value("12")
    pilot.type("Height above the ground", "14,5")
    pilot.snap("obstacle")
    page.keyboard.press("Enter")
    expect(page.locator(".q-dialog")).to_have_count(0)

    pilot.fence((20, 10), (50, 10), (50, 45), (20, 45))
    pilot.plan()
    refusal = page.get_by_role("alert").filter(has_text="On this page: draw the fence again")
    expect(refusal).to_be_visible(timeout=LONG)
    assert not re.search(r"\[flight\]|_m\b", refusal.inner_text())
    pilot.sees("refused here")
    expect(page.locator(".leaflet-tooltip", has_text=re.compile(r"^A0\d$"))).to_have_count(0)
    pilot.snap("refusal")

    saved = skymetrology.load_campaign(folder)
    pattern = saved.heliostat.pattern
    assert (pattern.step_m, pattern.distance_m, saved.flight.ceiling_m) == (0.4, 70, 110)
    assert saved.flight.measure == ("A01", "A02", "A03", "A04")
    assert [(one.name, one.height_m) for one in saved.obstacles] == [("tower", 45), (NAME, 14.5)]
    assert all(comment in (folder / "campaign.toml").read_text() for comment in comments)

    pilot.plan()
    pilot.press("Cancel")
    expect(pilot.button("Cancel")).to_be_hidden()
    change_campaign(folder / "campaign.toml", {"site.latitude_deg": 39.5, "flight.fence": None})
    with page.expect_navigation():
        pilot.press("Reload")
    pilot.sees_map()
    expect(page.get_by_title("Home 1")).to_be_in_viewport()
    assert page.evaluate(
        "sky.groups.mirrors.getLayers().every((one) =>"
        " sky.map.getBounds().contains(one.getBounds()))"
    )


def test_two_flights_with_a_restart_between_them(serve, page, tmp_path):
    folder = tmp_path / "north-field"
    quick = {
        "heliostat.pattern.step_m": 0.7,
        "heliostat.pattern.tie_legs": "never",
        "flight.measure": ["A01", "A02"],
    }
    varied("heliostat", folder, IDEAL | SURVEYED | quick)
    pilot = Pilot(page, folder)
    flights = page.get_by_label("Flights").locator(".q-item")

    # The first day. The rehearsal's photos stand in for a flight's, and one of them is blurred.
    pilot.open(serve(folder))
    pilot.plan()
    pilot.gets("Download the missions")
    clock = page.get_by_text(re.compile(r"\d m up$"))
    before = clock.inner_text()
    page.get_by_role("slider").click(position={"x": 450, "y": 10})
    expect(clock).not_to_have_text(before)
    pilot.snap("plan")
    pilot.press("Rehearse")
    pilot.gets("Result of the rehearsal")
    shutil.copytree(
        folder / "rehearsal/photos", folder / "flights/2027-03-15/photos", dirs_exist_ok=True
    )
    flights.filter(has_text="2027-03-15").click()
    pilot.sees(str(folder / "flights/2027-03-15/photos"))
    pilot.press("Check photos")
    pilot.gets("to take again, in red")

    start = pilot.field("Retake's take-off (Europe/Madrid)")
    offered = datetime.fromisoformat(start.input_value()).replace(tzinfo=ZoneInfo("Europe/Madrid"))
    assert abs(offered - datetime.now().astimezone()) < timedelta(minutes=30)
    start.fill("2027-03-15T23:00")
    pilot.press("Plan retake")
    pilot.gets("It is dark during the retake")
    pilot.sees(
        re.compile(r"retake-01 takes off on 15 March 2027 at 23:00 CET.*return height to \d+ m")
    )
    expect(page.get_by_label("Sortie").first).to_have_value("retake-01")
    pilot.snap("retake")

    pilot.press("Process")
    expect(pilot.button("Cancel")).to_be_visible()
    pilot.drag((25, 20), (28, 16))
    expect(pilot.button("Save")).to_be_visible()
    pilot.gets("corrections.csv")
    first_result = (folder / "flights/2027-03-15/result/result.nc").read_bytes()

    # Another day, with another server.
    page.goto("about:blank")
    pilot.open(serve(folder))
    pilot.sees("Download the missions")
    pilot.field("First take-off").fill("2027-06-20T12:00")
    pilot.type("Distance", "60")
    pilot.plan()
    pilot.gets("takes off on 20 June 2027 at 12:00 CEST")
    skymetrology.simulate(folder, tmp_path / "june")
    shutil.copytree(tmp_path / "june/photos", folder / "photos")
    pilot.turn_to(AFTER)
    flights.filter(has_text="2027-03-15").click()
    pilot.sees("retake-01 takes off")
    pilot.sees("heliostats measured")
    flights.filter(has_text="2027-06-20").click()
    expect(pilot.text("corrections.csv")).to_be_hidden()
    pilot.press("Process")
    pilot.gets("the photos are those of flight 2027-06-20")
    pilot.sees("Click a mirror for its maps")
    expect(
        page.get_by_role("status").filter(has_text=re.compile("^(Good|Doubtful): ")).first
    ).to_be_in_viewport()

    june = folder / "flights/2027-06-20/result"
    assert pilot.download("corrections.csv").read_bytes() == (june / "corrections.csv").read_bytes()
    assert json.loads((june / "summary.json").read_text())["measured"] == 2
    errors = skymetrology.compare(june, tmp_path / "june")
    assert (
        np.nanmax(np.abs(errors["elevation_offset"])) < 1.0
    )  # mrad; March's angles would leave over 20
    assert (folder / "flights/2027-03-15/result/result.nc").read_bytes() == first_result

    pilot.press("Compare")
    pilot.gets("2027-06-20 against 2027-03-15")
    pilot.press("What is it worth?")
    pilot.gets("sam-factors.json")
    for link in page.get_by_role("link").all():
        assert page.request.get(page.url.partition("/?")[0] + link.get_attribute("href")).ok
    pilot.snap("result")
    assert CHOSEN not in page.evaluate(COLOURS)
    page.mouse.click(*pilot.pixel((-10.5, 55)))
    pilot.sees("A01: ")
    expect(page.locator(".q-dialog img")).to_be_visible()
    pilot.press("Close")
    pilot.take("Add")
    page.wait_for_function(f"() => ({COLOURS})().includes('{CHOSEN}')")
