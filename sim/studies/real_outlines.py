"""Check that outlines lock on the right mirrors of real photos, from starts as wrong as a drone's.

    python -m sim.studies.real_outlines

The photos and their model-labelled corners are in the reference data's real/outlines.
"""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sim.rehearsal import REFERENCE
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.images import read_image
from skymetrology.numeric import length, robust_spread
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import rotation
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.blocks import block_of
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.registration import register
from skymetrology.processor.pose.shared import SharedEstimate, StatedUncertainties, loose_sigmas
from skymetrology.processor.pose.survey import Survey
from skymetrology.threads import single_threaded

UNCERTAINTIES = StatedUncertainties(pivot=0.03, turn=(0.05, 0.05, 0.01))  # as for heliostats
# A fit is right if its mirrors' middles lie this near to the labelled ones, good to 2.5 px.
RIGHT_PX = 4.0


@dataclass(frozen=True)
class Scene:
    """A real photo, with its labelled view and the mirrors that it shows."""

    image: np.ndarray
    view: View
    field: Field

    def start(self, seed, position_sigma, attitude_deg=1.0, exactly=False):
        """Return a recorded pose that is randomly wrong, as a drone's is.

        Each axis of its attitude has the standard deviation ``attitude_deg``. With ``exactly``, the
        whole turn is that angle.
        """
        random = np.random.default_rng(seed)
        turn = random.normal(size=3)
        turn *= np.radians(attitude_deg) / (length(turn) if exactly else 1)
        view = View(
            self.view.camera,
            random.normal(0, position_sigma, 3),
            rotation(turn) @ self.view.camera_to_site,
        )
        return Fix(view, np.full(3, position_sigma))

    def registered(self, fix, image=None):
        """Return the fit of the photo or of another image from this start, or else None."""
        try:
            return register(
                self.image if image is None else image,
                Search(fix),
                Survey(self.field, UNCERTAINTIES),
                self.everyone,
            )
        except UnusablePhotoError:
            return None

    def verdict(self, fix, flipped=False):
        """Return "right", "wrong" or "none" for a start. Any fit of the flipped photo is wrong."""
        image = np.ascontiguousarray(self.image[::-1, ::-1]) if flipped else None
        fit = self.registered(fix, image)
        if not fit:
            return "none"
        misses = length(fit.view.project(fit.field.origins) - self.view.project(self.field.origins))
        return "right" if not flipped and np.median(misses[fit.outlined]) < RIGHT_PX else "wrong"

    def scatter_over_stated(self):
        """Return the samples' scatter over their uncertainty, in the best to the worst third."""
        fit = self.registered(self.start(0, 0.02))
        shared = SharedEstimate.about(np.zeros(3), loose_sigmas(UNCERTAINTIES))
        block = block_of([fit], UNCERTAINTIES, shared)
        poses = block.adjusted()[1].poses
        stated = block.outlines.sigmas(poses)
        residuals = block.outlines.lines.residuals(poses)
        return [
            robust_spread((residuals / stated)[third])
            for third in np.array_split(np.argsort(stated), 3)
        ]

    @property
    def everyone(self):
        """The numbers of all mirrors."""
        return np.arange(len(self.field))


def scenes(reference):
    """Yield each scene of the reference data with its name."""
    folder = reference / "real/outlines"
    nsttf = np.loadtxt(
        reference / "real/nsttf/NSTTF_Facet_Centroids.csv",
        delimiter=",",
        skiprows=1,
        usecols=(1, 2, 3),
    )
    for name, given in json.loads((folder / "scenes.json").read_text()).items():
        offset, lens = given["pivot_to_mirror_m"], given["camera"]
        if "nsttf" in name:
            mirror = heliostat_mirror(nsttf, (1.2192, 1.2192), 150.0, 150.0, offset)
        else:
            centres = facet_grid(2, 2, (1.615, 1.285))
            mirror = heliostat_mirror(centres, (1.605, 1.275), np.inf, np.inf, offset)
        sizes = (lens[f"{key}_px"] for key in ("width", "height", "fx", "fy", "cx", "cy"))
        view = View(
            Camera(*sizes, tuple(lens["distortion"])),
            np.zeros(3),
            np.array(given["camera_to_site"]),
        )
        pivots = np.array(given["pivots_m"])
        to_site = np.array(given["heliostat_to_site"])
        field = Field(tuple(map(str, range(len(pivots)))), mirror, pivots, to_site)
        yield Path(name).stem, Scene(read_image(folder / name), view, field)


def trials(scene, starts=20):
    """Count how many starts of each kind end right, wrong or with no fit."""
    seeds = range(starts)
    return {
        "2 cm": Counter(scene.verdict(scene.start(seed, 0.02)) for seed in seeds),
        "1.5 m": Counter(scene.verdict(scene.start(seed, 1.5)) for seed in seeds),
        "6° off": Counter(
            scene.verdict(scene.start(seed, 0.02, 6.0, exactly=True)) for seed in seeds
        ),
        "flipped": Counter(
            scene.verdict(scene.start(n, (0.02, 1.5)[n % 2]), flipped=True) for n in seeds
        ),
    }


if __name__ == "__main__":
    with single_threaded():
        for name, scene in scenes(REFERENCE):
            print(
                f"{name}: scatter over stated, by thirds:", np.round(scene.scatter_over_stated(), 2)
            )
            for kind, count in trials(scene).items():
                print(
                    f"  {kind:8}",
                    *(f"{verdict} {count[verdict]:2}" for verdict in ("right", "none", "wrong")),
                    flush=True,
                )
