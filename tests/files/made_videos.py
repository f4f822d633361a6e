"""Small videos with subtitles as DJI's, and campaigns that hold them."""

import warnings
from datetime import datetime, timedelta
from fractions import Fraction

import av
import numpy as np
import pymap3d

from sim.rehearsal import varied
from skymetrology.checks import recording
from skymetrology.files.photos.listing import campaign_photos

RATE = Fraction(30000, 1001)
SITE = (37.0946, -2.3566, 546.0)
CLOCK = datetime(2026, 2, 17, 10, 30)
CAMERA = {
    "width_px": 64,
    "height_px": 48,
    "fx_px": 60.0,
    "fy_px": 60.0,
    "cx_px": 31.5,
    "cy_px": 23.5,
}
ANGLES = "[gb_yaw: 90.0 gb_pitch: -90.0 gb_roll: 0.0]"


def flown(seconds):
    """East, north and up of a weaving flight at 7 m/s."""
    return np.stack([7 * seconds, 2 * np.sin(seconds / 2), 60 + 0 * seconds], -1)


def cues(count, first=0, extra=ANGLES):
    """Positions are renewed ten times a second, and rounded."""
    seconds = (first + np.arange(count)) / float(RATE)
    places = zip(
        *pymap3d.enu2geodetic(*flown(np.floor(10 * seconds + 0.37) / 10 - 0.037).T, *SITE),
        strict=True,
    )
    return [
        (
            int(1e3 * n / RATE) / 1e3,
            (
                f"{(CLOCK + timedelta(seconds=seconds[n])).isoformat(' ', 'milliseconds')}"
                "\n[shutter:"
                f" 1/800.0] [latitude: {latitude:.6f}] [longitude: {longitude:.6f}] [rel_alt:"
                f" {up - 546:.3f} abs_alt: {up:.3f}] {extra}"
            ),
        )
        for n, (latitude, longitude, up) in enumerate(places)
    ]


def write_subtitles(path, lines):
    stamps = [f"{CLOCK.min + timedelta(seconds=start):%H:%M:%S,%f}"[:-3] for start, _ in lines]
    blocks = (
        f"{n + 1}\n{stamps[n]} --> {stamps[n]}\n{text}\n\n" for n, (_, text) in enumerate(lines)
    )
    path.with_suffix(".SRT").write_text("".join(blocks))


def write_video(
    path, count=60, yuv=None, track=(), options=None, created=None, djmd=(), **settings
):
    """Frame n has the luma 20 + 3 n, unless ``yuv`` is given. ``djmd`` are that track's samples."""
    path.parent.mkdir(exist_ok=True)
    with av.open(str(path), "w", options=options or {}) as file:
        file.metadata.update({"creation_time": created.isoformat()} if created else {})
        stream = file.add_stream(
            "libx264", RATE, {"x264-params": "keyint=12:scenecut=0:bframes=2:b-adapt=0:qp=4"}
        )
        stream.width, stream.height = 64, 48
        for key, value in settings.items():
            setattr(stream.codec_context, key, value)
        if track:
            text = file.add_stream("mov_text")
            text.codec_context.subtitle_header, text.time_base = (
                b"[Script Info]\n",
                Fraction(1, 1000),
            )
        if djmd:
            data = file.add_data_stream("bin_data")
            data.time_base = 1 / RATE
        for n in range(count):
            planes = np.repeat(
                np.array(yuv or (20 + 3 * n % 210, 128, 128), np.uint8), (3072, 768, 768)
            )
            file.mux(stream.encode(av.VideoFrame.from_ndarray(planes.reshape(72, 64), "yuv420p")))
        file.mux(stream.encode())
        for start, line in track:
            packet = av.Packet(len(line).to_bytes(2) + line.encode())
            packet.stream, packet.time_base, packet.duration = text, Fraction(1, 1000), 33
            packet.pts = packet.dts = round(1e3 * start)
            file.mux(packet)
        for n, sample in enumerate(djmd):
            packet = av.Packet(sample)
            packet.stream, packet.time_base, packet.duration = data, 1 / RATE, 1
            packet.pts = packet.dts = n
            file.mux(packet)
    if djmd:  # FFmpeg writes a data track only under GoPro's name
        path.write_bytes(path.read_bytes().replace(b"gpmd", b"djmd"))
    return path


def campaign_with(folder, /, **changes):
    site = dict(
        zip(("site.latitude_deg", "site.longitude_deg", "site.height_m"), SITE, strict=True)
    )
    photos = {f"photos.{key}": value for key, value in {"folder": "video", **changes}.items()}
    return varied(
        "trough-shape", folder, site | photos | {"site.timezone": "Europe/Madrid", "camera": CAMERA}
    )


def read_in_campaign(campaign):
    """Return a campaign's frames, why others are left out, and each check by its code."""
    with recording() as checks, warnings.catch_warnings(action="ignore"):
        frames, skipped = campaign_photos(campaign)
    return frames, skipped, {check.code: check for check in checks}
