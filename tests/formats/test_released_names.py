"""Users' programs read keys, columns and variables by name, so every name of a release stays.

A release's sample comes from `python -m sim.maintenance.released_names` at that release, and is
never changed.
"""

import json
from pathlib import Path

import pytest

from sim.maintenance.released_names import CASES, SEPARATOR, written_names
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.trough_shape import TroughModel

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in Path(__file__).parent.glob("names-*.json")
}
QUICK = ("point-cloud", "tracking", "ground", "candidates")


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_every_released_name_is_still_written(case, tmp_path):
    promised = {release: cases[case] for release, cases in RELEASES.items() if case in cases}
    assert promised
    written = written_names(case, tmp_path)
    lost = [
        f"{release}: {file}: {name}"
        for release, files in promised.items()
        for file, names in files.items()
        for name in sorted(set(names.split(SEPARATOR)) - written.get(file, set()))
    ]
    assert lost == []


def test_a_section_stands_in_a_summary_with_its_defaults():
    summary = TroughModel(
        focal_length_m=1.71, evaluation=TroughEvaluationSection(incidence_deg=10.0)
    ).summary()
    assert summary["evaluation"].keys() == TroughEvaluationSection.model_fields.keys()
