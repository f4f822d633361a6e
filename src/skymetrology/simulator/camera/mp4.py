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

# One frame in so many is encoded whole, so that a decoder can start there.
KEYFRAME_EVERY = 30
# H.264's constant quantiser. A lower one keeps more detail and takes more bytes.
QUANTISER = 20
# As a camera does, encode each frame at once and none from a later one. With one thread, the bytes
# are the same on any machine.
_ENCODER = {"preset": "veryfast", "tune": "zerolatency", "qp": str(QUANTISER), "threads": "1"}
_BT709 = {
    "colorspace": "bt709",
    "color_primaries": "bt709",
    "color_trc": "bt709",
    "color_range": "tv",
}


def planes(pixels: Array) -> Array:
    """Return 8-bit ``pixels`` (row, column, rgb) as the planes of a YUV 4:2:0 frame.

    The colours are BT.709 in the limited range. The rows of luma come first, and then both chromas
    at half the size, all in one array that is as wide as the picture.
    """
    # `colour_matrix` takes (Y, U, V, 1) to blue, green and red. With its rows reversed and made
    # square, its inverse takes (red, green, blue, 1) to Y, U and V.
    to_colours = np.vstack([colour_matrix(BT709, full_range=False)[::-1], (0, 0, 0, 1)])
    luma, *chroma = cv2.split(cv2.transform(pixels, np.linalg.inv(to_colours)[:3]))
    halved = [
        cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in chroma
    ]
    return np.concatenate([plane.ravel() for plane in (luma, *halved)]).reshape(-1, pixels.shape[1])


def write_video(path: Path, clip: Clip, frames: Iterable[tuple[Exposure, Array]]) -> None:
    """Encode the frames into an MP4 file as they come, each with its exposure's time.

    A frame is an exposure and its `planes`. Frames that were not rendered leave a gap in time.
    """
    import av

    rate = Fraction(clip.rate).limit_denominator(1001)  # 29.97 frames a second are 30000/1001
    with av.open(str(path), "w", format="mp4", options={"movflags": "faststart"}) as file:
        file.metadata["creation_time"] = f"{clip.start.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
        # "g" is the distance between keyframes, and "sc_threshold" adds none where a scene changes.
        options = _ENCODER | _BT709 | {"g": str(KEYFRAME_EVERY), "sc_threshold": "0"}
        stream = file.add_stream("libx264", rate, options)
        for exposure, data in frames:
            frame = av.VideoFrame.from_ndarray(data, "yuv420p")
            if not stream.codec_context.is_open:
                stream.width, stream.height = frame.width, frame.height
            frame.pts = round((exposure.time - clip.start).total_seconds() * clip.rate)
            frame.time_base = 1 / rate
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def subtitles(campaign: FlightCampaign, clip: Clip) -> Iterator[str]:
    """Yield an SRT subtitle for each frame that the camera takes, as a Mavic 3E writes them."""
    assert campaign.flight
    clock = clip.start.astimezone(ZoneInfo(campaign.site.timezone or "UTC")).replace(tzinfo=None)
    yaw = np.degrees(wrap(np.array(clip.aim.yaw)))
    pitch = np.degrees(clip.aim.pitch)
    gimbal = f"[gb_yaw: {yaw:.1f} gb_pitch: {pitch:.1f} gb_roll: 0.0]"
    shutter = f"1/{1 / campaign.flight.exposure_s:.1f}"
    settings = f"[iso: 100] [shutter: {shutter}] [color_md : default] [dzoom_ratio: 1.00]"
    places = campaign.site.build().to_geodetic(clip.positions).tolist()
    for tick, (latitude, longitude, height) in enumerate(places):
        up = clip.positions[tick, 2]
        start = int(1e3 * tick / clip.rate)
        end = int(1e3 * (tick + 1) / clip.rate)
        time = (clock + timedelta(seconds=tick / clip.rate)).isoformat(" ", "milliseconds")
        position = (
            f"[latitude: {latitude:.6f}] [longitude: {longitude:.6f}] "
            f"[rel_alt: {up - clip.home_up:.3f} abs_alt: {height:.3f}]"
        )
        yield (
            f"{tick + 1}\n{_stamp(start)} --> {_stamp(end)}\n"
            f'<font size="28">FrameCnt: {tick + 1}, DiffTime: {end - start}ms\n'
            f"{time}\n{settings}, {position} {gimbal} </font>\n\n"
        )


def _stamp(milliseconds: int) -> str:
    """Return a time as SRT writes it, such as "00:01:02,345"."""
    seconds, rest = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02},{rest:03}"
