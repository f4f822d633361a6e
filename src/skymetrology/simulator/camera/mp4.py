"""Rendered frames as an H.264 video, with the subtitles that a DJI drone writes."""

from collections.abc import Iterable, Iterator
from datetime import UTC, timedelta
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import cv2
import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.videos.container import BT709, colour_matrix
from skymetrology.numeric import Array
from skymetrology.plant.frames import wrap
from skymetrology.simulator.navigation import Clip, Exposure

KEYFRAME_EVERY = 30
QUANTISER = 20
# As a camera encodes: each frame at once, and none from a later one. One thread gives the same bytes on any machine.
_ENCODER = {"preset": "veryfast", "tune": "zerolatency", "qp": str(QUANTISER), "threads": "1"}
_BT709 = {
    "colorspace": "bt709",
    "color_primaries": "bt709",
    "color_trc": "bt709",
    "color_range": "tv",
}


def planes(pixels: Array) -> Array:
    """8-bit red, green and blue as limited-range BT.709: the rows of luma, then each chroma at half the size."""
    to_colours = np.vstack([colour_matrix(BT709, full_range=False)[::-1], (0, 0, 0, 1)])
    luma, *chroma = cv2.split(cv2.transform(pixels, np.linalg.inv(to_colours)[:3]))
    halved = [
        cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in chroma
    ]
    return np.concatenate([plane.ravel() for plane in (luma, *halved)]).reshape(-1, pixels.shape[1])


def write_video(path: Path, clip: Clip, frames: Iterable[tuple[Exposure, Array]]) -> None:
    """Each frame's `planes` are encoded as they come, and shown at its own time."""
    import av

    rate = Fraction(clip.rate).limit_denominator(1001)
    with av.open(str(path), "w", format="mp4", options={"movflags": "faststart"}) as file:
        file.metadata["creation_time"] = f"{clip.start.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
        options = _ENCODER | _BT709 | {"g": str(KEYFRAME_EVERY), "sc_threshold": "0"}
        stream = file.add_stream("libx264", rate, options)
        for exposure, data in frames:
            frame = av.VideoFrame.from_ndarray(data, "yuv420p")
            if not stream.codec_context.is_open:
                stream.width, stream.height = frame.width, frame.height
            frame.pts, frame.time_base = (
                round((exposure.time - clip.start).total_seconds() * clip.rate),
                1 / rate,
            )
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def subtitles(campaign: FlightCampaign, clip: Clip) -> Iterator[str]:
    """One for each frame that the camera takes, as a Mavic 3E writes them."""
    assert campaign.flight
    clock = clip.start.astimezone(ZoneInfo(campaign.site.timezone or "UTC")).replace(tzinfo=None)
    yaw, pitch = np.degrees(wrap(np.array(clip.aim.yaw))), np.degrees(clip.aim.pitch)
    places = campaign.site.build().to_geodetic(clip.positions).tolist()
    for tick, ((latitude, longitude, height), up) in enumerate(
        zip(places, clip.positions[:, 2], strict=True)
    ):
        start, end = (int(1e3 * n / clip.rate) for n in (tick, tick + 1))
        yield (
            f"{tick + 1}\n{_stamp(start)} --> {_stamp(end)}\n"
            f'<font size="28">FrameCnt: {tick + 1}, DiffTime: {end - start}ms\n'
            f"{(clock + timedelta(0, tick / clip.rate)).isoformat(' ', 'milliseconds')}\n"
            f"[iso: 100] [shutter: 1/{1 / campaign.flight.exposure_s:.1f}] [color_md : default]"
            " [dzoom_ratio: 1.00], "
            f"[latitude: {latitude:.6f}] [longitude: {longitude:.6f}] "
            f"[rel_alt: {up - clip.home_up:.3f} abs_alt: {height:.3f}] "
            f"[gb_yaw: {yaw:.1f} gb_pitch: {pitch:.1f} gb_roll: 0.0] </font>\n\n"
        )


def _stamp(milliseconds: int) -> str:
    seconds, rest = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02},{rest:03}"
