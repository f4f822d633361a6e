import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.pictures import Groups, Scale, field_map

PROBE = """<script>
const map = document.querySelector("svg.field"), before = map.viewBox.baseVal.width;
map.dispatchEvent(
    new WheelEvent("wheel", {deltaY: -1, clientX: 300, clientY: 300, cancelable: true}));
const visible = () => map.querySelectorAll("g:not(.off) polygon").length, rows = visible();
document.querySelectorAll(".layers input")[1].click();
document.querySelectorAll("th")[1].click();
const ids = () =>
    [...document.querySelectorAll("tbody td:first-child")].map(cell => cell.textContent);
const shown = ids(), find = text => {
  const input = document.querySelector(".find input");
  input.value = text;
  input.dispatchEvent(new Event("input"));
  return ids();
};
const found = find("h9999");
find("H8");
document.querySelector("button").click();
document.body.textContent = JSON.stringify({
  zoom: map.viewBox.baseVal.width / before,
  rows,
  marks: visible(),
  hover: map.querySelector("g:not(.off) polygon title").textContent,
  shown: shown.length,
  first: shown[0],
  found,
  all: ids().length,
  last: ids().at(-1),
  fetched: performance.getEntriesByType("resource").length,
  injected: "injected" in window,
});
</script></body>"""


def test_a_report_of_ten_thousand_objects_zooms_and_sorts_offline(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    ids = ["<script>window.injected=1</script>", *(f"H{number}" for number in range(1, 10_000))]
    values = np.random.default_rng(0).uniform(0, 3, len(ids))
    values[[7, 8]] = 5.0, np.nan
    outlines = 10.0 * np.indices((100, 100)).reshape(2, -1).T[:, None] + [
        (0, 0),
        (6, 0),
        (6, 6),
        (0, 6),
    ]
    rows = Groups("row", [f"R{number // 100}" for number in range(len(ids))])
    blocks = [
        field_map(
            ids, outlines, values, ["text"] * len(ids), Scale(0, 3, "mrad", "YlOrRd"), groups=rows
        )
    ]
    page = Report(
        "Field", "", [], [Section("All", [*blocks, Table({"id": ids, "offset": values})])]
    ).html()
    assert len(page) < 20e6 and not re.search(r"(src|href)=.(?!data:)", page)

    (tmp_path / "report.html").write_text(page.replace("</body>", PROBE), encoding="utf-8")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    as_root = ["--no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )  # or Chromium would not start
    command = [
        browser,
        "--headless",
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        *offline,
        "--dump-dom",
    ]
    dom = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, timeout=240
    ).stdout
    found = json.loads(html.unescape(re.search(r"<body>(\{.*\})", dom.decode())[1]))
    assert found.pop("zoom") == pytest.approx(0.8)
    assert found == {
        "rows": 100,
        "marks": 10_000,
        "hover": f"{ids[0]}: text",
        "first": "H7",
        "shown": 200,
        "found": ["H9999"],
        "all": 1111,
        "last": "H8",
        "fetched": 0,
        "injected": False,
    }
