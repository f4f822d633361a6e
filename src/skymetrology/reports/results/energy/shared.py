"""What the energy reports of troughs and of heliostats have in common.

SAM is NREL's System Advisor Model, which takes a plant's optical faults as a few *factors*. A
*remedy* is one kind of repair.
"""

import numpy as np

from skymetrology.findings.energy import (
    AS_MEASURED,
    EnergyResult,
)
from skymetrology.numeric import Array
from skymetrology.reports.page import Section, Table

# The files beside the report, each with what it is for.
FILES = {
    "remedies.csv": "the remedies, ranked",
    "losses.csv": "the figures of each collector or heliostat",
    "sam-factors.csv": "SAM's factors after each remedy",
    "sam-factors.json": "those as measured, for PySAM",
}


def sources_section(findings: EnergyResult) -> Section:
    """Return the section that lists the results from which the figures come."""
    return Section(
        "Results that were used", [Table({"result, the oldest first": findings.sources})]
    )


def factor_columns(findings: EnergyResult) -> dict[str, Array]:
    """Return each of SAM's factors by name, as measured and after each remedy."""
    stages = findings.sam_factors.values()
    return {
        name: np.array([stage[name] for stage in stages])
        for name in findings.sam_factors[AS_MEASURED]
    }
