"""Finding a checkerboard's corners in photos, and in the steadiest frames of videos."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.images import read_image
from skymetrology.files.photos.listing import find_photos
from skymetrology.files.videos.container import Picture, decode_frames, is_video, read_video
from skymetrology.files.videos.footage import frame_name
from skymetrology.files.videos.subtitles import check_unstabilised
from skymetrology.numeric import Array, length
from skymetrology.progress import in_parallel

MOST_STRETCHES = 80  # of one video, each of which gives one view; more views add time, not accuracy
FRAMES_COMPARED = 20  # of a stretch, to find its steadiest
NEW_VIEW = 0.01  # of the picture's width; a board that has moved less shows the same errors again
SEARCH_WIDTH_PX = 1600  # a larger picture is shrunk for the search, and only refined at full size
_NOT_FOUND = "the whole board was not found in it"


@dataclass(frozen=True)
class BoardView:
    """The board in one photo or frame."""

    name: str
    file: str
    size: tuple[int, int]  # of the picture
    corners: Array  # (corner, 2) in pixels, row by row


def find_boards(source: Path, board: tuple[int, int]) -> tuple[list[BoardView], dict[str, str]]:
    """Return the views of a board with these inner corners, and why other files give none.

    ``source`` is a folder of photos or videos, or one video. Only the views of the commonest picture
    size are kept.
    """
    paths = {source.name: source} if source.is_file() else find_photos(source, videos=True)
    views, left_out = [], {}
    photos = [name for name, path in paths.items() if not is_video(path)]
    outcomes = in_parallel(
        lambda name: _in_photo(paths[name], name, board), photos, "Finding boards"
    )
    for name, outcome in zip(photos, outcomes, strict=True):
        if isinstance(outcome, str):
            left_out[name] = outcome
        else:
            views.append(outcome)
    for name in filter(lambda name: is_video(paths[name]), paths):
        try:
            views += _in_video(paths[name], name, board)
        except UnusablePhotoError as error:
            left_out[name] = str(error)

    sizes = Counter(view.size for view in views)
    usual = max(sizes, key=sizes.__getitem__, default=(0, 0))
    for view in views:
        if view.size != usual:
            left_out[view.file] = "it has {} × {} px, and most views {} × {}".format(
                *view.size, *usual
            )
    return [view for view in views if view.size == usual], left_out


def _in_photo(path: Path, name: str, board: tuple[int, int]) -> BoardView | str:
    try:
        grey = cv2.cvtColor(read_image(path), cv2.COLOR_BGR2GRAY)
    except UnusablePhotoError as error:
        return str(error)
    corners = _corners(grey, board)
    height, width = grey.shape
    return _NOT_FOUND if corners is None else BoardView(name, name, (width, height), corners)


def _in_video(path: Path, name: str, board: tuple[int, int]) -> list[BoardView]:
    """Return a view from each stretch of the video in which the board has moved on."""
    video = read_video(path)
    check_unstabilised("\n".join(f"{key}: {value}" for key, value in video.tags.items()))
    count = len(video.times)
    stretches = np.array_split(np.arange(count), min(count, MOST_STRETCHES))

    def look(stretch: Array) -> BoardView | None:
        steadiest = _steadiest(path, stretch[:FRAMES_COMPARED].tolist())
        if steadiest is None:
            return None
        index, picture = steadiest
        corners = _corners(cv2.cvtColor(picture.colours(), cv2.COLOR_BGR2GRAY), board)
        return (
            None
            if corners is None
            else BoardView(frame_name(name, index), name, video.size, corners)
        )

    views: list[BoardView] = []
    for view in filter(None, in_parallel(look, stretches, "Finding boards")):
        moves = [length(view.corners - earlier.corners).max() for earlier in views]
        if min(moves, default=np.inf) > NEW_VIEW * video.size[0]:
            views.append(view)
    if not views:
        raise UnusablePhotoError(_NOT_FOUND)
    return views


def _steadiest(path: Path, indices: list[int]) -> tuple[int, Picture] | None:
    """Return the frame that differs least from the one before it. Motion blurs and skews a frame."""
    best, least_change, before = None, np.inf, None
    for index, picture in decode_frames(path, indices):
        if not isinstance(picture, Picture):
            continue
        sample = picture.luma[::4, : picture.size[0] : 4].astype(np.int16)
        change = np.inf if before is None else np.abs(sample - before).mean()
        if change <= least_change:
            best, least_change = (index, picture), change
        before = sample
    return best


def _corners(grey: Array, board: tuple[int, int]) -> Array | None:
    factor = max(1, round(grey.shape[1] / SEARCH_WIDTH_PX))
    small = cv2.resize(grey, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    found, corners = cv2.findChessboardCorners(small, board)
    if not found:
        return None
    corners = ((corners.reshape(-1, 1, 2) + 0.5) * factor - 0.5).astype(np.float32)
    rows = corners.reshape(board[1], board[0], 2)
    smallest_square = length(np.diff(rows, axis=1)).min()
    window = int(np.clip(smallest_square / 3, 2, 15))
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 40, 1e-3)
    return np.reshape(cv2.cornerSubPix(grey, corners, (window, window), (-1, -1), stop), (-1, 2))
