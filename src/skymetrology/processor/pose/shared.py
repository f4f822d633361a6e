"""The unknowns that all photos of a flight share, each with its prior and its effect. To add one, add it to `SHARED`.

Each is a change from what the campaign gives, so its prior's mean is zero.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array
from skymetrology.plant import tolerances
from skymetrology.plant.camera import PARAMETERS, Camera

if TYPE_CHECKING:
    from skymetrology.processor.pose.lines import Lines

# The last two are for how much of the readout a photo's recorded spin acts, across the optical axis and about it: all
# of it if the gimbal follows the mirrors smoothly, and none if it turns between photos.
IMAGING = (*PARAMETERS, "panning", "rolling")
K2_PER_K1 = 4.0  # their uncertainties' ratio; at half a focal length from the centre they then weigh the same
WIDE = 3.0  # a loosened prior, in usual standard deviations
WRONG_DRAWING = 0.005  # of a mirror's size, if the campaign's dimensions are not the plant's
SUBTLE = 2.5  # for what shows as hundredths of a pixel, where the outlines have biases that no scatter reveals
WRONG_DATUM = (
    8.0  # metres of height; no base is off by this much, but the geoid is almost everywhere
)


@dataclass(frozen=True)
class StatedUncertainties:
    """The standard deviations that a campaign states. The defaults are an ordinary crew's."""

    pivot: float = 0.03
    turn: tuple[float, float, float] = (0.01, 0.01, 0.01)  # about an object's x, y and z
    origin: float = 1.0
    focal_px: float = 7.0
    centre_px: float = 5.0
    distortion: float = 0.005
    readout: float = tolerances.UNSTATED_READOUT
    holds_lens: bool = False
    holds_readout: bool = (
        False  # while the photos allow: a data sheet beats them wherever the gimbal follows
    )
    common_turn: float = 0.0  # about their y, which all objects share on top of their own `turn`
    row_bias_px: float = (
        0.0  # by which what a row mirrors shifts all its long lines in a photo alike
    )
    prefers_calibration: bool = (
        False  # where the outlines bear it out; for a method with nothing else on the lens
    )

    @classmethod
    def of(
        cls, campaign: FlightCampaign, pivot: float, turn: tuple[float, float, float]
    ) -> "StatedUncertainties":
        camera = campaign.camera
        is_stated = "readout_s" in camera.model_fields_set
        return cls(
            pivot,
            turn,
            campaign.site.origin_uncertainty_m,
            camera.fx_px * camera.focal_uncertainty_percent / 100,
            camera.centre_uncertainty_px,
            camera.distortion_uncertainty,
            (
                tolerances.READOUT_SHARE * camera.readout_s
                if is_stated
                else tolerances.UNSTATED_READOUT
            ),
            not camera.self_calibrate,
            is_stated,
        )


@dataclass(frozen=True)
class Unknown:
    """It acts through the camera model, on the outlines or on the recorded positions."""

    name: str
    parts: tuple[str, ...]  # as the report calls them
    unit: str
    per_unit: float  # of the report's units in one of ours
    sigma: Callable[[StatedUncertainties], float | tuple[float, ...]]
    finding: Callable[[Array], str]  # what to tell the user if the photos contradict the prior
    imaging: tuple[
        Mapping[str, float], ...
    ] = ()  # for each part, the `IMAGING` parameters that it changes
    on_outlines: Callable[["Lines"], Array] | None = None  # (sample, part): pixels outward
    on_positions: Callable[[Array], Array] | None = None  # (photo, 3, part), from the velocities
    is_lens: bool = False
    caution: float = 1.0  # how many times the usual evidence it takes to give its claim up
    loose: float = (
        0.0  # its standard deviation if the claim is given up, where `WIDE` is too little
    )


def _shift_found(shift: Array) -> str:
    east, north, up = shift
    sides = (east, "west of", "east of"), (north, "south of", "north of"), (up, "under", "over")
    largest = np.abs(shift).max()
    where = " and ".join(
        f"{abs(value):.{2 if largest < 1 else 1}f} m {behind if value > 0 else ahead}"
        for value, behind, ahead in sides
        if abs(value) > largest / 4
    )
    text = (
        f"The layout lies {where} the GNSS frame, so its tie is not what [site]"
        " origin_uncertainty_m claims."
    )
    if abs(up) > WRONG_DATUM:
        text += (
            f" [site] height_m may be a height above sea level; the ellipsoid's is {up:+.1f} m"
            " from it."
        )
    return text


def _design_scale(dimension: str, axis: int) -> Unknown:
    return Unknown(
        f"design_{dimension}",
        (f"mirrors' {dimension} against the design",),
        "%",
        100.0,
        lambda _: tolerances.DESIGN_SCALE,
        lambda scale: (
            f"The mirrors' {dimension} is {scale[0]:+.2%} from the campaign's dimensions. Measure"
            " one."
        ),
        on_outlines=lambda lines: (lines.gain * lines.across * (lines.line % 2 == axis))[:, None],
        loose=WRONG_DRAWING,
    )


def _leaning(lines: "Lines") -> Array:
    """Every mirror has its shadow on the same side, so no number of mirrors averages that out."""
    outward = np.sign(lines.across[:, None] * lines.points[:, :2])
    return np.asarray(outward * lines.is_edge[:, None] * (lines.line[:, None] % 2 == (0, 1)))


SHARED = (
    Unknown(
        "frame_shift",
        (
            "GNSS frame less layout, east",
            "GNSS frame less layout, north",
            "GNSS frame less layout, up",
        ),
        "m",
        1.0,
        lambda stated_uncertainties: stated_uncertainties.origin,
        _shift_found,
        on_positions=lambda velocities: np.broadcast_to(np.eye(3), (len(velocities), 3, 3)),
    ),
    Unknown(
        "time_lag",
        ("lag of the positions",),
        "ms",
        1e3,
        lambda _: tolerances.TIME_LAG,
        lambda lag: (
            f"The positions are {abs(lag[0]):.2f} s {'late' if lag[0] > 0 else 'early'} for their"
            " photos."
        ),
        on_positions=lambda velocities: -velocities[..., None],
    ),
    Unknown(
        "focal_length",
        ("focal length",),
        "px",
        1.0,
        lambda stated_uncertainties: stated_uncertainties.focal_px,
        lambda change: (
            f"The focal length is {change[0]:+.1f} px from [camera] fx_px. Calibrate the camera"
            " again."
        ),
        imaging=({"fx": 1, "fy": 1},),
        is_lens=True,
    ),
    Unknown(
        "principal_point",
        ("principal point, x", "principal point, y"),
        "px",
        1.0,
        lambda stated_uncertainties: stated_uncertainties.centre_px,
        lambda change: (
            f"The principal point is ({change[0]:+.1f}, {change[1]:+.1f}) px from [camera] cx_px"
            " and cy_px. Calibrate the camera again."
        ),
        imaging=({"cx": 1}, {"cy": 1}),
        is_lens=True,
    ),
    Unknown(
        "radial_distortion",
        ("distortion k1", "distortion k2"),
        "",
        1.0,
        lambda stated_uncertainties: (
            stated_uncertainties.distortion,
            K2_PER_K1 * stated_uncertainties.distortion,
        ),
        lambda change: (
            f"k1 and k2 are {change[0]:+.3f} and {change[1]:+.3f} from [camera] distortion."
            " Calibrate the camera again."
        ),
        imaging=({"k1": 1}, {"k2": 1}),
        caution=SUBTLE,
        is_lens=True,
    ),
    Unknown(
        "tangential_distortion",
        ("distortion p1", "distortion p2"),
        "",
        1.0,
        lambda stated_uncertainties: (
            tolerances.DECENTRING * stated_uncertainties.distortion / StatedUncertainties.distortion
        ),
        lambda change: (
            f"p1 and p2 are {change[0]:+.4f} and {change[1]:+.4f} from [camera] distortion."
            " Calibrate the camera again."
        ),
        imaging=({"p1": 1}, {"p2": 1}),
        caution=SUBTLE,
        is_lens=True,
    ),
    Unknown(
        "readout",
        ("rolling shutter",),
        "ms",
        1e3,
        lambda stated_uncertainties: stated_uncertainties.readout,
        lambda change: (
            f"The rolling shutter's time is {1e3 * change[0]:+.0f} ms from [camera] readout_s."
        ),
        imaging=({"readout": 1},),
        caution=SUBTLE,
    ),
    Unknown(
        "turning",
        ("time for which a photo pans", "time for which a photo turns about its middle"),
        "ms",
        1e3,
        lambda _: tolerances.UNSTATED_READOUT,
        lambda _: "The camera turned during its photos faster than the gimbal's angles tell.",
        imaging=({"panning": 1}, {"rolling": 1}),
    ),
    _design_scale("width", 0),
    _design_scale("length", 1),
    Unknown(
        "edge_trim",
        ("silver beyond the design's edge",),
        "mm",
        1e3,
        lambda _: tolerances.EDGE_TRIM,
        lambda trim: (
            f"The mirrors' edges lie {1e3 * trim[0]:+.0f} mm from the campaign's dimensions."
            " Measure one."
        ),
        on_outlines=lambda lines: (lines.gain * lines.is_edge)[:, None],
        caution=SUBTLE,  # only the photos' distances tell it from the next
    ),
    Unknown(
        "edge_bias",
        ("edges pushed outward by the camera",),
        "px",
        1.0,
        lambda _: tolerances.EDGE_BIAS_PX,
        lambda bias: (
            f"The camera moves edges by {bias[0]:+.1f} px. Turn its sharpening and contrast down."
        ),
        on_outlines=lambda lines: lines.is_edge[:, None],
        caution=SUBTLE,
    ),
    Unknown(
        "edge_lean",
        ("edges pushed along x by light and shadow", "edges pushed along y by light and shadow"),
        "px",
        1.0,
        lambda _: tolerances.EDGE_BIAS_PX,
        lambda lean: (
            f"Shadows or glare move the mirrors' edges by {np.abs(lean).max():.1f} px to one side."
        ),
        on_outlines=_leaning,
    ),
)
_ENDS = list(accumulate(len(unknown.parts) for unknown in SHARED))
COUNT = _ENDS[-1]
PLACE = {one.name: slice(end - len(one.parts), end) for one, end in zip(SHARED, _ENDS, strict=True)}
FRAME_SHIFT = PLACE["frame_shift"]
IS_LENS = np.array([unknown.is_lens for unknown in SHARED for _ in unknown.parts])
ON_OUTLINES = np.flatnonzero(
    [bool(unknown.on_outlines) for unknown in SHARED for _ in unknown.parts]
)
IMAGING_BY_SHARED = np.array(
    [
        [part.get(name, 0.0) for one in SHARED for part in one.imaging or [{}] * len(one.parts)]
        for name in IMAGING
    ]
)


def given_imaging(camera: Camera) -> Array:
    return np.append(camera.parameters, [camera.readout / 2] * 2)


def given_values(camera: Camera) -> Array:
    """What each shared unknown is a change from."""
    return np.asarray(
        given_imaging(camera) @ IMAGING_BY_SHARED / np.maximum(IMAGING_BY_SHARED.sum(0), 1)
    )


def lens_changes(lens: Camera, given: Camera) -> Array:
    """The shared unknowns that make this lens of the given one; zero for all others."""
    return np.asarray(IS_LENS * (given_values(lens) - given_values(given)))


def outline_effects(lines: "Lines") -> Array:
    """(part, sample), of the parts in `ON_OUTLINES`."""
    return np.ascontiguousarray(
        np.vstack([one.on_outlines(lines).T for one in SHARED if one.on_outlines]), float
    )


def position_effects(velocities: Array) -> Array:
    """(photo, 3, shared)."""
    effects = np.zeros((len(velocities), 3, COUNT))
    for unknown in SHARED:
        if unknown.on_positions:
            effects[..., PLACE[unknown.name]] = unknown.on_positions(velocities)
    return effects


def sigmas(stated_uncertainties: StatedUncertainties) -> Array:
    return np.concatenate(
        [
            np.broadcast_to(unknown.sigma(stated_uncertainties), len(unknown.parts))
            for unknown in SHARED
        ]
    )


USUAL = sigmas(StatedUncertainties())


def loose_sigmas(stated_uncertainties: StatedUncertainties) -> Array:
    """So wide that a wrong claim cannot bend a fit."""
    least = [unknown.loose for unknown in SHARED for _ in unknown.parts]
    return np.asarray(np.maximum(WIDE * np.maximum(sigmas(stated_uncertainties), USUAL), least))


@dataclass(frozen=True)
class SharedEstimate:
    """What is known of the shared unknowns. The `held` ones do not move, but their errors go into all else."""

    mean: Array
    covariance: Array
    held: Array

    @classmethod
    def claimed(cls, stated_uncertainties: StatedUncertainties) -> "SharedEstimate":
        sigma = np.maximum(
            sigmas(stated_uncertainties), 1e-5 * USUAL
        )  # a claim of no error at all must still be inverted
        held = IS_LENS & stated_uncertainties.holds_lens
        held[PLACE["readout"]] = stated_uncertainties.holds_readout
        return cls(np.zeros(COUNT), np.diag(sigma**2), held)

    @classmethod
    def about(cls, shift: Array, sigma: Array) -> "SharedEstimate":
        mean = np.zeros(COUNT)
        mean[FRAME_SHIFT] = shift
        return cls(mean, np.diag(sigma**2), np.zeros(COUNT, bool))

    def holding_all(self) -> "SharedEstimate":
        return SharedEstimate(self.mean, self.covariance, np.ones(COUNT, bool))

    @property
    def sigma(self) -> Array:
        return np.asarray(np.sqrt(np.diag(self.covariance)))
