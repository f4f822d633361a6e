"""The unknowns that all photos of a flight share, each with its prior and its effect.

They are the shift of the GNSS frame, the lag of the positions, the lens, and small errors of the
mirrors' outlines. Each is a change from what the campaign gives, so its prior's mean is zero. An
`Unknown` has one or more scalar *parts*, and a vector of shared unknowns holds all `COUNT` parts in
the order of `SHARED`. To add an unknown, add it to that table.

The *GNSS frame* is the one in which the drone records its positions, and the *layout* is the user's
table of the *objects*, which are heliostats or trough modules. A *sample* is one point of a
mirror's outline, measured in one photo. k1 and k2 are the lens's radial distortion, and p1 and p2
its tangential distortion, as in OpenCV.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array
from skymetrology.plant import tolerances
from skymetrology.plant.camera import PARAMETERS, Camera
from skymetrology.processor.pose.samples import OutlineSamples

# The parameters that form the image: the camera's, and two times in seconds. These say for how much
# of the readout a photo's recorded spin acts, across the optical axis and about it. That is all of
# the readout if the gimbal follows the mirrors smoothly, and none if it turns between photos.
IMAGING = (*PARAMETERS, "panning", "rolling")
# The prior sigma of k2 over that of k1. At half a focal length from the picture's centre, both then
# move a point equally.
K2_PER_K1 = 4.0
# A loose prior has this many times the stated or the usual sigma, whichever is larger.
WIDE = 3.0
# The loose sigma of a mirror's size, as a share of it, in case the campaign's dimensions are wrong.
WRONG_DRAWING = 0.005
# The `Unknown.caution` of an unknown whose effect is only hundredths of a pixel. At that level the
# outlines have biases that no scatter reveals.
SUBTLE = 2.5
# A shift in height of more metres than this suggests a height above sea level. No GNSS base is off
# by so much, but the geoid is almost everywhere.
WRONG_DATUM = 8.0
# No prior sigma is below this share of the usual one, since a variance of zero cannot be inverted.
LEAST_PRIOR_SHARE = 1e-5


@dataclass(frozen=True)
class StatedUncertainties:
    """The standard deviations that a campaign states, from which the priors are made.

    The defaults are those of an ordinary crew.
    """

    pivot: float = 0.03  # metres along each axis, of an object's listed place
    turn: tuple[float, float, float] = (0.01, 0.01, 0.01)  # radians about an object's x, y and z
    origin: float = 1.0  # metres along each axis, of the whole layout against the GNSS frame
    focal_px: float = 7.0
    centre_px: float = 5.0  # of the principal point
    distortion: float = 0.005  # of k1
    readout: float = tolerances.UNSTATED_READOUT  # seconds, of the rolling shutter's time
    # Whether the lens stays as given, instead of being solved for.
    holds_lens: bool = False
    # Whether the readout time stays as given, unless the photos contradict it. Where the gimbal
    # follows the mirrors, a data sheet is better than what the photos tell.
    holds_readout: bool = False
    # Radians about the objects' y, of an error that they all share on top of `turn`.
    common_turn: float = 0.0
    # Pixels by which all long lines of a row of troughs shift alike in a photo; see `row_bias`.
    row_bias_px: float = 0.0
    # Whether to return to the calibrated lens where the outlines bear it out. This suits a method
    # that has nothing but the outlines to determine the lens.
    prefers_calibration: bool = False

    @classmethod
    def of(
        cls, campaign: FlightCampaign, pivot: float, turn: tuple[float, float, float]
    ) -> "StatedUncertainties":
        """Read the campaign's uncertainties. ``pivot`` and ``turn`` are the method's choice."""
        camera = campaign.camera
        states_readout = "readout_s" in camera.model_fields_set
        of_stated_readout = tolerances.READOUT_SHARE * camera.readout_s
        return cls(
            pivot=pivot,
            turn=turn,
            origin=campaign.site.origin_uncertainty_m,
            focal_px=camera.fx_px * camera.focal_uncertainty_percent / 100,
            centre_px=camera.centre_uncertainty_px,
            distortion=camera.distortion_uncertainty,
            readout=of_stated_readout if states_readout else tolerances.UNSTATED_READOUT,
            holds_lens=not camera.self_calibrate,
            holds_readout=states_readout,
        )


@dataclass(frozen=True)
class Unknown:
    """One shared unknown: its prior, how it acts, and how it is reported.

    It acts in one of three ways: through the camera model (`imaging`), on the mirrors' outlines
    (`on_outlines`), or on the recorded positions (`on_positions`).
    """

    name: str
    parts: tuple[str, ...]  # the report's name for each scalar part
    unit: str  # in the report
    per_unit: float  # how many of the report's units make one of the code's
    # The prior sigma, for all parts or for each.
    sigma: Callable[[StatedUncertainties], float | tuple[float, ...]]
    # From the parts as found, the message for the user if the photos contradict the prior.
    finding: Callable[[Array], str]
    # For each part, the parameters in `IMAGING` that it changes, and by what factor.
    imaging: tuple[Mapping[str, float], ...] = ()
    # The pixels (sample, part) by which one unit of each part moves each sample outward.
    on_outlines: Callable[[OutlineSamples], Array] | None = None
    # From the velocities, the metres (photo, 3, part) by which one unit moves each position.
    on_positions: Callable[[Array], Array] | None = None
    is_lens: bool = False
    # The photos must move it this many times as far as usual before its prior is rejected.
    caution: float = 1.0
    # The least sigma of its loose prior, for an unknown that needs more than `WIDE` gives.
    loose: float = 0.0


def _frame_shift_message(shift: Array) -> str:
    """Say where the layout lies, given the GNSS frame less the layout as east, north and up.

    Only the axes with more than a quarter of the largest shift are named.
    """
    words_by_axis = ("west of", "east of"), ("south of", "north of"), ("under", "over")
    largest = np.abs(shift).max()
    decimals = 2 if largest < 1 else 1
    phrases = []
    for metres, (if_positive, if_negative) in zip(shift, words_by_axis, strict=True):
        if abs(metres) > largest / 4:
            side = if_positive if metres > 0 else if_negative
            phrases.append(f"{abs(metres):.{decimals}f} m {side}")
    text = (
        f"The layout lies {' and '.join(phrases)} the GNSS frame, so its tie is not what [site]"
        " origin_uncertainty_m claims."
    )
    up = shift[2]
    if abs(up) > WRONG_DATUM:
        text += (
            f" [site] height_m may be a height above sea level; the ellipsoid's is {up:+.1f} m"
            " from it."
        )
    return text


def _design_scale(dimension: str, axis: int) -> Unknown:
    """Return the unknown share by which the mirrors are larger than designed along this axis."""

    def on_outlines(samples: OutlineSamples) -> Array:
        # A border moves outward by the share times its distance from the middle (`across`), and
        # `gain` turns those metres into pixels.
        outward_px = np.where(samples.direction == axis, samples.gain * samples.across, 0.0)
        return outward_px[:, None]

    return Unknown(
        name=f"design_{dimension}",
        parts=(f"mirrors' {dimension} against the design",),
        unit="%",
        per_unit=100.0,
        sigma=lambda _: tolerances.DESIGN_SCALE,
        finding=lambda scale: (
            f"The mirrors' {dimension} is {scale[0]:+.2%} from the campaign's dimensions."
            " Measure one."
        ),
        on_outlines=on_outlines,
        loose=WRONG_DRAWING,
    )


def _edge_lean_effects(samples: OutlineSamples) -> Array:
    """Return how far each sample moves outward (sample, 2) as all edges move 1 px along x or y.

    Every mirror has its shadow on the same side, so no number of mirrors averages that out.
    """
    # `across` counts outward from the mirror's middle. So its product with a point's coordinate is
    # positive where outward is the positive direction of that axis.
    outward_sign = np.sign(samples.across[:, None] * samples.points[:, :2])
    measures_axis = samples.direction[:, None] == (0, 1)
    return np.where(samples.is_edge[:, None] & measures_axis, outward_sign, 0.0)


SHARED = (
    Unknown(
        name="frame_shift",
        parts=(
            "GNSS frame less layout, east",
            "GNSS frame less layout, north",
            "GNSS frame less layout, up",
        ),
        unit="m",
        per_unit=1.0,
        sigma=lambda stated: stated.origin,
        finding=_frame_shift_message,
        on_positions=lambda velocities: np.broadcast_to(np.eye(3), (len(velocities), 3, 3)),
    ),
    Unknown(
        name="time_lag",
        parts=("lag of the positions",),
        unit="ms",
        per_unit=1e3,
        sigma=lambda _: tolerances.TIME_LAG,
        finding=lambda lag: (
            f"The positions are {abs(lag[0]):.2f} s {'late' if lag[0] > 0 else 'early'}"
            " for their photos."
        ),
        on_positions=lambda velocities: -velocities[..., None],
    ),
    Unknown(
        name="focal_length",
        parts=("focal length",),
        unit="px",
        per_unit=1.0,
        sigma=lambda stated: stated.focal_px,
        finding=lambda change: (
            f"The focal length is {change[0]:+.1f} px from [camera] fx_px."
            " Calibrate the camera again."
        ),
        imaging=({"fx": 1, "fy": 1},),
        is_lens=True,
    ),
    Unknown(
        name="principal_point",
        parts=("principal point, x", "principal point, y"),
        unit="px",
        per_unit=1.0,
        sigma=lambda stated: stated.centre_px,
        finding=lambda change: (
            f"The principal point is ({change[0]:+.1f}, {change[1]:+.1f}) px from [camera] cx_px"
            " and cy_px. Calibrate the camera again."
        ),
        imaging=({"cx": 1}, {"cy": 1}),
        is_lens=True,
    ),
    Unknown(
        name="radial_distortion",
        parts=("distortion k1", "distortion k2"),
        unit="",
        per_unit=1.0,
        sigma=lambda stated: (stated.distortion, K2_PER_K1 * stated.distortion),
        finding=lambda change: (
            f"k1 and k2 are {change[0]:+.3f} and {change[1]:+.3f} from [camera] distortion."
            " Calibrate the camera again."
        ),
        imaging=({"k1": 1}, {"k2": 1}),
        caution=SUBTLE,
        is_lens=True,
    ),
    Unknown(
        name="tangential_distortion",
        parts=("distortion p1", "distortion p2"),
        unit="",
        per_unit=1.0,
        # No key states this, so it follows the stated sigma of k1 against the default one.
        sigma=lambda stated: (
            tolerances.DECENTRING * stated.distortion / StatedUncertainties.distortion
        ),
        finding=lambda change: (
            f"p1 and p2 are {change[0]:+.4f} and {change[1]:+.4f} from [camera] distortion."
            " Calibrate the camera again."
        ),
        imaging=({"p1": 1}, {"p2": 1}),
        caution=SUBTLE,
        is_lens=True,
    ),
    Unknown(
        name="readout",
        parts=("rolling shutter",),
        unit="ms",
        per_unit=1e3,
        sigma=lambda stated: stated.readout,
        finding=lambda change: (
            f"The rolling shutter's time is {1e3 * change[0]:+.0f} ms from [camera] readout_s."
        ),
        imaging=({"readout": 1},),
        caution=SUBTLE,
    ),
    Unknown(
        name="turning",
        parts=("time for which a photo pans", "time for which a photo turns about its middle"),
        unit="ms",
        per_unit=1e3,
        sigma=lambda _: tolerances.UNSTATED_READOUT,
        finding=lambda _: (
            "The camera turned during its photos faster than the gimbal's angles tell."
        ),
        imaging=({"panning": 1}, {"rolling": 1}),
    ),
    _design_scale("width", axis=0),
    _design_scale("length", axis=1),
    Unknown(
        name="edge_trim",
        parts=("silver beyond the design's edge",),
        unit="mm",
        per_unit=1e3,
        sigma=lambda _: tolerances.EDGE_TRIM,
        finding=lambda trim: (
            f"The mirrors' edges lie {1e3 * trim[0]:+.0f} mm from the campaign's dimensions."
            " Measure one."
        ),
        on_outlines=lambda samples: np.where(samples.is_edge, samples.gain, 0.0)[:, None],
        # Only photos from different distances tell this from `edge_bias`.
        caution=SUBTLE,
    ),
    Unknown(
        name="edge_bias",
        parts=("edges pushed outward by the camera",),
        unit="px",
        per_unit=1.0,
        sigma=lambda _: tolerances.EDGE_BIAS_PX,
        finding=lambda bias: (
            f"The camera moves edges by {bias[0]:+.1f} px. Turn its sharpening and contrast down."
        ),
        on_outlines=lambda samples: samples.is_edge[:, None],
        caution=SUBTLE,
    ),
    Unknown(
        name="edge_lean",
        parts=(
            "edges pushed along x by light and shadow",
            "edges pushed along y by light and shadow",
        ),
        unit="px",
        per_unit=1.0,
        sigma=lambda _: tolerances.EDGE_BIAS_PX,
        finding=lambda lean: (
            f"Shadows or glare move the mirrors' edges by {np.abs(lean).max():.1f} px to one side."
        ),
        on_outlines=_edge_lean_effects,
    ),
)
# For each scalar part, the unknown that it belongs to.
_UNKNOWN_OF_PART = [unknown for unknown in SHARED for _ in unknown.parts]
# The length of a vector of shared unknowns.
COUNT = len(_UNKNOWN_OF_PART)


def _places() -> dict[str, slice]:
    places = {}
    start = 0
    for unknown in SHARED:
        places[unknown.name] = slice(start, start + len(unknown.parts))
        start += len(unknown.parts)
    return places


# Where each unknown's parts lie in that vector, by its name.
PLACE = _places()
FRAME_SHIFT = PLACE["frame_shift"]
# (shared,): whether each part belongs to the lens.
IS_LENS = np.array([unknown.is_lens for unknown in _UNKNOWN_OF_PART])
# The indices of the parts that move the outlines.
ON_OUTLINES = np.flatnonzero([unknown.on_outlines is not None for unknown in _UNKNOWN_OF_PART])


def _imaging_by_shared() -> Array:
    jacobian = np.zeros((len(IMAGING), COUNT))
    for unknown in SHARED:
        for part, factors in enumerate(unknown.imaging, start=PLACE[unknown.name].start):
            for parameter, factor in factors.items():
                jacobian[IMAGING.index(parameter), part] = factor
    return jacobian


# (imaging, shared): the derivatives of the parameters in `IMAGING` by the shared unknowns.
IMAGING_BY_SHARED = _imaging_by_shared()


def given_imaging(camera: Camera) -> Array:
    """Return the parameters in `IMAGING` of the campaign's camera.

    The times for panning and rolling start halfway between none and all of the readout.
    """
    return np.append(camera.parameters, [camera.readout / 2] * 2)


def given_values(camera: Camera) -> Array:
    """Return the values (shared,) from which the shared unknowns are changes.

    That is the mean of the camera's parameters that a part changes, and zero if it changes none.
    """
    parameter_counts = np.maximum(IMAGING_BY_SHARED.sum(axis=0), 1)
    return np.asarray(given_imaging(camera) @ IMAGING_BY_SHARED / parameter_counts)


def lens_changes(lens: Camera, given: Camera) -> Array:
    """Return the shared unknowns that turn the ``given`` lens into ``lens``; the rest are zero."""
    return np.where(IS_LENS, given_values(lens) - given_values(given), 0.0)


def outline_effects(samples: OutlineSamples) -> Array:
    """Return the pixels (part, sample) by which each part in `ON_OUTLINES` moves each sample."""
    effects = [unknown.on_outlines(samples).T for unknown in SHARED if unknown.on_outlines]
    return np.ascontiguousarray(np.vstack(effects), float)


def position_effects(velocities: Array) -> Array:
    """Return the derivatives (photo, 3, shared) of the recorded positions by the shared unknowns.

    ``velocities`` (photo, 3) are in m/s, in the site's axes.
    """
    effects = np.zeros((len(velocities), 3, COUNT))
    for unknown in SHARED:
        if unknown.on_positions:
            effects[..., PLACE[unknown.name]] = unknown.on_positions(velocities)
    return effects


def prior_sigmas(stated: StatedUncertainties) -> Array:
    """Return the prior sigmas (shared,) that follow from a campaign's stated uncertainties."""
    sigmas = np.empty(COUNT)
    for unknown in SHARED:
        sigmas[PLACE[unknown.name]] = unknown.sigma(stated)
    return sigmas


# (shared,): the prior sigmas of an ordinary crew.
USUAL = prior_sigmas(StatedUncertainties())


def loose_sigmas(stated: StatedUncertainties) -> Array:
    """Return prior sigmas (shared,) so wide that no wrong value in the campaign bends a fit."""
    widened = WIDE * np.maximum(prior_sigmas(stated), USUAL)
    least = [unknown.loose for unknown in _UNKNOWN_OF_PART]
    return np.asarray(np.maximum(widened, least))


@dataclass(frozen=True)
class SharedEstimate:
    """A normal distribution of the shared unknowns, either a prior or a posterior."""

    mean: Array  # (shared,): metres, seconds, pixels or pure numbers
    covariance: Array  # (shared, shared)
    held: Array  # (shared,): true for those that do not move; their errors still go into all else

    @classmethod
    def prior(cls, stated: StatedUncertainties) -> "SharedEstimate":
        """Return the prior that a campaign states: no change, with the stated uncertainties."""
        sigma = np.maximum(prior_sigmas(stated), LEAST_PRIOR_SHARE * USUAL)
        held = IS_LENS & stated.holds_lens
        held[PLACE["readout"]] = stated.holds_readout
        return cls(np.zeros(COUNT), np.diag(sigma**2), held)

    @classmethod
    def about(cls, shift: Array, sigma: Array) -> "SharedEstimate":
        """Return a prior with these sigmas about this frame shift, and no change of the rest."""
        mean = np.zeros(COUNT)
        mean[FRAME_SHIFT] = shift
        return cls(mean, np.diag(sigma**2), np.zeros(COUNT, bool))

    def holding_all(self) -> "SharedEstimate":
        """Return the same distribution with every unknown held at its mean."""
        return SharedEstimate(self.mean, self.covariance, np.ones(COUNT, bool))

    @property
    def sigma(self) -> Array:
        """The standard deviations (shared,)."""
        return np.asarray(np.sqrt(np.diag(self.covariance)))
