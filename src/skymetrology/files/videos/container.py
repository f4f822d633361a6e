"""Reading a video file: its index of frames, their pixels, and its other tracks.

A keyframe decodes by itself, and every other frame builds on those since the last keyframe. Times
in the file are stamps, counted in whole ticks of the track's clock. A decoded frame holds luma
(brightness) and chroma (colour), the latter at a lower resolution.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import MOST_PIXELS
from skymetrology.files.photos.images import TOO_MANY_PIXELS
from skymetrology.numeric import Array

if TYPE_CHECKING:
    from av import VideoFrame
    from av.container import InputContainer
    from av.stream import Stream

VIDEO_SUFFIXES = {".mp4", ".mov"}
# The shares of red and blue in luma, in three standards.
BT709 = (0.2126, 0.0722)
BT601 = (0.299, 0.114)
BT2020 = (0.2627, 0.0593)
# The same, by the number that ITU-T H.273 gives each colour matrix.
_MATRICES = {
    1: BT709,
    4: (0.30, 0.11),
    5: BT601,
    6: BT601,
    7: (0.212, 0.087),
    9: BT2020,
    10: BT2020,
}
# A video that names no matrix has BT.601 up to this height and BT.709 above, as players assume.
STANDARD_ROWS = 576
_FULL_RANGE = 2  # FFmpeg's code for levels from 0 to 255, and not from 16 to 235
# The tone curves that squeeze a high contrast into flat tones, by their numbers in ITU-T H.273.
_FLAT_TRANSFERS = {9: "log", 10: "log", 16: "PQ", 18: "HLG"}
# At a constant frame rate, the steps between stamps still differ by this, since they are rounded.
EVEN_TICKS = 1
DAMAGED = "the video is damaged here; copy it from the card again"
NO_INDEX = (
    "damaged, or cut off before its index; copy it from the card again. If the power failed while"
    " recording, switch the aircraft on with that card in, so that it can close the file"
)


@dataclass(frozen=True)
class Video:
    """What a file's index says. Frames count from 0, in the order in which they are shown."""

    path: Path
    size: tuple[int, int]  # width and height in pixels
    times: Array  # (frame,) of the frames that the file holds, in seconds from the first
    period: float  # the usual seconds from one frame to the next
    keyframes: Array  # their indices
    lost: int  # how many frames the index lists beyond the end of a file that was cut off
    duration: float  # in seconds as recorded, so with the lost frames
    tags: Mapping[str, str]  # the file's metadata, by names in lower case
    start: float  # of the first frame, in seconds on the time line that the file's tracks share


def is_video(path: Path) -> bool:
    """Return whether a file is a video, by its suffix."""
    return path.suffix.lower() in VIDEO_SUFFIXES


def read_video(path: Path) -> Video:
    """Read a video's index without decoding it, or raise `UnusablePhotoError` with the reason."""
    try:
        status = path.stat()
    except OSError as error:
        raise UnusablePhotoError(f"the file cannot be read ({error.strerror})") from None
    return _indexed(path, status.st_size, status.st_mtime_ns)


class DamagedFrameError(UnusablePhotoError):
    """A frame does not decode, and neither do those that build on it."""


class Picture:
    """One decoded frame, which shares the decoder's memory and is converted only on demand."""

    def __init__(self, frame: "VideoFrame") -> None:
        assumed_shares = BT709 if frame.height > STANDARD_ROWS else BT601
        self._luma_shares = _MATRICES.get(frame.colorspace, assumed_shares)
        self.transfer = frame.color_trc  # its tone curve, by the number in ITU-T H.273
        if frame.format.name not in ("yuv420p", "yuvj420p", "yuv422p", "yuv444p"):
            frame = frame.reformat(format="yuv420p", dst_color_range=frame.color_range, threads=1)
        self._frame = frame
        self.is_full_range = frame.color_range == _FULL_RANGE

    @property
    def luma(self) -> Array:
        """The 8-bit luma (row, column). Columns beyond the width are the decoder's padding."""
        return self._plane(0)

    @property
    def size(self) -> tuple[int, int]:
        """The width and the height in pixels."""
        return self._frame.width, self._frame.height

    def colours(self) -> Array:
        """Return the picture as 8-bit (row, column, blue-green-red).

        FFmpeg's fast conversion is over a level too dark, and its exact one is slower than this.
        """
        luma, *chroma = (
            self._plane(number)[:, : plane.width] for number, plane in enumerate(self._frame.planes)
        )
        image = cv2.merge([luma, *(cv2.resize(plane, self.size) for plane in chroma)])
        return cv2.transform(image, colour_matrix(self._luma_shares, self.is_full_range), image)

    def _plane(self, number: int) -> Array:
        """Return the luma (0) or a chroma (1, 2) as (row, column), with the padding."""
        plane = self._frame.planes[number]
        return np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)


def read_frames(path: Path, indices: Iterable[int]) -> Iterator[tuple[int, Array]]:
    """Yield each of the rising ``indices`` with its frame, as the sensor saw it.

    A frame is 8-bit (row, column, blue-green-red). The first that is damaged or not in the file
    raises `UnusablePhotoError`.
    """
    for index, picture in decode_frames(path, indices):
        if isinstance(picture, UnusablePhotoError):
            raise picture
        yield index, picture.colours()


def decode_frames(
    path: Path, indices: Iterable[int]
) -> Iterator[tuple[int, Picture | UnusablePhotoError]]:
    """Yield each of the rising ``indices`` with its picture, or with the reason why it has none.

    A damaged frame costs the frames up to the video's next keyframe. Decoding starts afresh there.
    """
    video = read_video(path)
    with _opened(path) as container:
        decoder = _Decoder(video, container)
        for index in indices:
            try:
                picture = decoder.picture(index)
            except UnusablePhotoError as error:
                yield index, error
            else:
                yield index, picture


class _Decoder:
    """Decodes forward through one open video, and seeks only where that spares work."""

    def __init__(self, video: Video, container: "InputContainer") -> None:
        self._video = video
        self._container = container
        self._stream = container.streams.video[0]
        # The callers work in parallel already, which takes less CPU in all.
        self._stream.codec_context.thread_count = 1
        tick = float(self._stream.time_base or 0)
        self._stamps = (video.start + video.times) / tick
        # A decoded frame is the wanted one if their stamps agree within a quarter of a step.
        self._slack = np.diff(video.times).min(initial=video.period) / tick / 4
        self._frames = _decoded(container)
        self._last = -1  # the index that was asked for last
        # The keyframe of the stretch in which decoding has just failed.
        self._damaged_keyframe: int | None = None

    def picture(self, index: int) -> Picture:
        """Decode the frame with this index, which must be later than the one before."""
        if index <= self._last:
            raise ValueError(
                f"frame {index} is asked for after {self._last}, but the indices must rise"
            )
        previous, self._last = self._last, index
        if index >= len(self._stamps):
            raise UnusablePhotoError(f"the video ends before frame {index}")
        keyframes = self._video.keyframes
        keyframe = int(keyframes[keyframes <= index].max(initial=0))
        if keyframe == self._damaged_keyframe:
            raise DamagedFrameError(DAMAGED)
        if keyframe > previous + 1 or self._damaged_keyframe is not None:
            self._container.seek(round(self._stamps[keyframe]), stream=self._stream)
            self._frames = _decoded(self._container)
            self._damaged_keyframe = None
        try:
            return self._next_at(index)
        except DamagedFrameError:
            self._damaged_keyframe = keyframe
            raise

    def _next_at(self, index: int) -> Picture:
        """Decode forward until the frame with this index comes, and return it."""
        wanted = self._stamps[index]
        for frame in self._frames:
            if frame.is_corrupt:
                raise DamagedFrameError(DAMAGED)
            if frame.pts is None or frame.pts <= wanted - self._slack:
                continue
            if frame.pts > wanted + self._slack:
                raise UnusablePhotoError(
                    f"frame {index} is not where the video's index has it. Use the original file"
                )
            return Picture(frame)
        raise UnusablePhotoError(f"the video ends before frame {index}")


def flat_transfer(video: Video) -> str | None:
    """Return the name of the video's tone curve if it is a flat one, such as log, or None.

    Many files state it only within the coded stream, so the first frame is decoded.
    """
    ((_, picture),) = decode_frames(video.path, [0])
    return _FLAT_TRANSFERS.get(picture.transfer) if isinstance(picture, Picture) else None


def subtitle_track(video: Video) -> list[tuple[float, str]]:
    """Return each subtitle in the file: its start in seconds from the first frame, and its text."""
    with _opened(video.path) as container:
        tracks = container.streams.subtitles
        samples = list(_samples(container, tracks[0], video.start)) if tracks else []
    cues = []
    for start, data in samples:
        text_length = int.from_bytes(data[:2])  # in MP4, two bytes of length precede the text
        text = data[2 : 2 + text_length]
        if text:
            cues.append((start, text.decode(errors="replace")))
    return cues


def data_track(video: Video, is_wanted: Callable[[bytes], bool]) -> list[tuple[float, bytes]]:
    """Return the samples of the data track whose first sample ``is_wanted``, or none.

    Each comes with its time in seconds from the first frame.
    """
    with _opened(video.path) as container:
        count = len(container.streams.data)
    for number in range(count):
        with _opened(video.path) as container:
            samples = _samples(container, container.streams.data[number], video.start)
            first = next(samples, None)
            if first and is_wanted(first[1]):
                return [first, *samples]
    return []


def _samples(
    container: "InputContainer", track: "Stream", start: float
) -> Iterator[tuple[float, bytes]]:
    """Yield the time in seconds after ``start``, and the bytes, of each sample in one track."""
    import av

    for stream in container.streams:
        if stream.index != track.index:
            stream.discard = av.stream.Discard.all  # or the whole file would be read
    tick = float(track.time_base or 0)
    for packet in container.demux(track):
        if packet.pts is not None and not packet.is_corrupt:
            yield packet.pts * tick - start, bytes(packet)


def colour_matrix(luma_shares: tuple[float, float], full_range: bool) -> Array:
    """Return the matrix (3, 4) that turns 8-bit (Y, Cb, Cr, 1) into blue, green and red.

    ``luma_shares`` are the weights r and b in Y = r·R + (1 − r − b)·G + b·B. The chromas are
    defined as Cb = (B − Y) / 2(1 − b) and Cr = (R − Y) / 2(1 − r). Those give B and R, and then Y
    gives G.
    """
    red, blue = luma_shares
    to_blue = np.array([1, 2 * (1 - blue), 0])
    to_red = np.array([1, 0, 2 * (1 - red)])
    to_green = (np.array([1, 0, 0]) - red * to_red - blue * to_blue) / (1 - red - blue)
    # Broadcast video leaves the outer levels unused. In both ranges, grey has a chroma of 128.
    black, spans = (0, (255, 255, 255)) if full_range else (16, (219, 224, 224))
    matrix = np.array([to_blue, to_green, to_red]) * 255 / np.array(spans)
    return np.column_stack([matrix, -matrix @ (black, 128, 128)])


def _decoded(container: "InputContainer") -> Iterator["VideoFrame"]:
    """Yield the frames from the container's present position on."""
    import av

    try:
        for packet in container.demux(video=0):
            if not packet.is_corrupt:  # as the last of a cut-off file is
                yield from packet.decode()
    except av.InvalidDataError:
        raise DamagedFrameError(DAMAGED) from None


@lru_cache(maxsize=8)
def _indexed(path: Path, file_size: int, _modified: int) -> Video:
    """Read a video's index. The size and time are in the cache's key, so a change is noticed."""
    with _opened(path) as container:
        stream = container.streams.video[0]
        codec = stream.codec_context
        size = (codec.width, codec.height)
        if codec.width * codec.height > MOST_PIXELS:
            raise UnusablePhotoError(TOO_MANY_PIXELS)
        tick = float(stream.time_base or 0)
        track_seconds = (stream.duration or 1) * tick
        tags = {key.lower(): value for key, value in (stream.metadata | container.metadata).items()}
        # A frame is hidden if the file's edit list, which trims a video without coding it again,
        # leaves it out.
        entries = [
            (entry.timestamp, entry.is_keyframe, entry.pos + entry.size, entry.is_discard)
            for entry in stream.index_entries
        ]
        decoded_at, is_key, ends, is_hidden = np.array(entries, np.int64).reshape(-1, 4).T
        is_in_file = ends <= file_size
        stamps, key_stamps = _shown_frames(
            container, decoded_at[is_in_file], is_key[is_in_file] == 1, bool(is_hidden.any())
        )
    if not len(stamps):
        raise UnusablePhotoError(
            "the video is cut off before its first frame; copy it from the card again"
        )
    times = (stamps - stamps[0]) * tick
    period = float(np.median(np.diff(times))) if len(times) > 1 else track_seconds
    lost = int((~is_in_file & (is_hidden == 0)).sum())
    recorded_span = np.ptp(decoded_at[is_hidden == 0]) * tick if lost else times[-1]
    keyframes = np.unique(np.searchsorted(stamps, key_stamps - EVEN_TICKS))
    return Video(
        path=path,
        size=size,
        times=times,
        period=period,
        keyframes=keyframes[keyframes < len(times)],
        lost=lost,
        duration=recorded_span + period,
        tags=tags,
        start=float(stamps[0] * tick),
    )


def _shown_frames(
    container: "InputContainer", decoded_at: Array, is_key: Array, hides_some: bool
) -> tuple[Array, Array]:
    """Return the rising time stamps of the frames that are shown, and those of the keyframes.

    The index gives the ticks at which frames are decoded, and with B-frames they are shown in
    another order. At a constant rate that changes only which of them are the keyframes. Otherwise,
    or if an edit list ``hides_some``, each frame's own stamp is needed, and the whole file is read.
    """
    stream = container.streams.video[0]
    if not len(decoded_at):
        return decoded_at, decoded_at
    stamps = decoded_at - decoded_at[0] + (stream.start_time or 0)
    is_reordered = stream.codec_context.has_b_frames or decoded_at[0] != stream.start_time
    if not is_reordered and not hides_some:
        return stamps, stamps[is_key]

    is_even = len(stamps) > 1 and np.ptp(np.diff(stamps)) <= EVEN_TICKS
    if is_even and not hides_some and _ends_evenly(container, stamps):
        return stamps, _keyframes_shown_at(container, stamps[is_key])
    container.seek(int(decoded_at[0]), stream=stream)
    shown = [
        (packet.pts, packet.is_keyframe)
        for packet in container.demux(stream)
        if packet.pts is not None and not (packet.is_discard or packet.is_corrupt)
    ]
    shown_at, is_shown_key = np.array(shown, np.int64).reshape(-1, 2).T
    return np.unique(shown_at), shown_at[is_shown_key == 1]


def _ends_evenly(container: "InputContainer", stamps: Array) -> bool:
    """Return whether the last frame is shown at the last stamp, which the index cannot tell."""
    stream = container.streams.video[0]
    container.seek(int(stamps[-1]), stream=stream)
    last = max(
        (packet.pts for packet in container.demux(stream) if packet.pts is not None), default=0
    )
    return bool(abs(last - stamps[-1]) <= EVEN_TICKS)


def _keyframes_shown_at(container: "InputContainer", in_decoding_order: Array) -> Array:
    """Return the stamps at which keyframes are shown, which may be later than in the index."""
    stream = container.streams.video[0]
    stamps: list[int] = []
    for stamp in in_decoding_order.tolist():
        container.seek(stamp, stream=stream)
        stamps += [
            packet.pts for packet in islice(container.demux(stream), 1) if packet.pts is not None
        ]
    return np.array(stamps, np.int64)


@contextmanager
def _opened(path: Path) -> Iterator["InputContainer"]:
    """Open a video, and turn FFmpeg's errors into `UnusablePhotoError`.

    It is opened as MP4 or MOV only, since other formats can name further files and addresses to
    open.
    """
    import av

    try:
        # While opening, FFmpeg would decode frames to learn what the header says already.
        options = {"skip_frame": "all"}
        with av.open(
            str(path.absolute()), format="mov", options=options, metadata_errors="replace"
        ) as file:
            if not file.streams.video or file.streams.video[0].codec_context is None:
                raise UnusablePhotoError(
                    f"the file holds no video that can be decoded. It may be {NO_INDEX}"
                )
            file.streams.video[0].codec_context.options = {}  # from here on, skip no frames
            yield file
    except OSError as error:
        raise UnusablePhotoError(f"the file cannot be read ({error.strerror})") from None
    except av.FFmpegError:
        raise UnusablePhotoError(f"the video is {NO_INDEX}") from None
