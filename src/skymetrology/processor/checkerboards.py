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

# A video is cut into at most this many stretches, each of which gives one view. More views would
# add time but no accuracy.
MOST_STRETCHES = 80
# The steadiest frame of a stretch is looked for among its first so many.
FRAMES_COMPARED = 20
# A view is new if the board has moved by this share of the picture's width. One that has moved less
# only shows the same errors again.
NEW_VIEW = 0.01
# A picture is shrunk to about this width for the search, and only refined at full size.
SEARCH_WIDTH_PX = 1600
# A corner is refined in a window that reaches a third of a square each way, within these limits.
WINDOW_LIMITS_PX = (2, 15)

_NOT_FOUND = "the whole board was not found in it"
# The refinement stops after 40 steps, or at a step of a thousandth of a pixel.
_REFINED = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 40, 1e-3)


@dataclass(frozen=True)
class BoardView:
    """The board in one photo or frame."""

    name: str  # of the photo or frame
    file: str  # the name of the photo or video
    size: tuple[int, int]  # the picture's width and height in pixels
    corners: Array  # (corner, 2): pixels, row by row


def find_boards(source: Path, board: tuple[int, int]) -> tuple[list[BoardView], dict[str, str]]:
    """Return the views of a board, and by name why each other file gives none.

    ``source`` is a folder of photos or videos, or one video. ``board`` counts the inner corners
    along a row and along a column. Only the views of the commonest picture size are kept.
    """
    paths = {source.name: source} if source.is_file() else find_photos(source, videos=True)
    photos = [name for name, path in paths.items() if not is_video(path)]
    videos = [name for name, path in paths.items() if is_video(path)]
    views = []
    left_out = {}
    outcomes = in_parallel(
        lambda name: _in_photo(paths[name], name, board), photos, "Finding boards"
    )
    for name, outcome in zip(photos, outcomes, strict=True):
        if isinstance(outcome, str):
            left_out[name] = outcome
        else:
            views.append(outcome)
    for name in videos:
        try:
            views += _in_video(paths[name], name, board)
        except UnusablePhotoError as error:
            left_out[name] = str(error)

    sizes = Counter(view.size for view in views)
    usual = max(sizes, key=lambda size: sizes[size], default=(0, 0))
    for view in views:
        if view.size != usual:
            width, height = view.size
            reason = f"it has {width} × {height} px, and most views {usual[0]} × {usual[1]}"
            left_out[view.file] = reason
    return [view for view in views if view.size == usual], left_out


def _in_photo(path: Path, name: str, board: tuple[int, int]) -> BoardView | str:
    """Return the board in a photo, or why there is none."""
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
    frame_count = len(video.times)
    stretches = np.array_split(np.arange(frame_count), min(frame_count, MOST_STRETCHES))

    def view_in(stretch: Array) -> BoardView | None:
        steadiest = _steadiest(path, stretch[:FRAMES_COMPARED].tolist())
        if steadiest is None:
            return None
        index, picture = steadiest
        corners = _corners(cv2.cvtColor(picture.colours(), cv2.COLOR_BGR2GRAY), board)
        if corners is None:
            return None
        return BoardView(frame_name(name, index), name, video.size, corners)

    views: list[BoardView] = []
    for view in filter(None, in_parallel(view_in, stretches, "Finding boards")):
        moves = [length(view.corners - earlier.corners).max() for earlier in views]
        if min(moves, default=np.inf) > NEW_VIEW * video.size[0]:
            views.append(view)
    if not views:
        raise UnusablePhotoError(_NOT_FOUND)
    return views


def _steadiest(path: Path, indices: list[int]) -> tuple[int, Picture] | None:
    """Return the frame that differs least from the one before it, with its index.

    Motion blurs and skews a frame. The result is None if none of these frames decodes.
    """
    best = None
    least_change = np.inf
    previous = None
    for index, picture in decode_frames(path, indices):
        if not isinstance(picture, Picture):
            continue
        # Every fourth pixel each way is compared, as signed numbers so that they can be subtracted.
        thinned = picture.luma[::4, : picture.size[0] : 4].astype(np.int16)
        change = np.inf if previous is None else np.abs(thinned - previous).mean()
        if change <= least_change:
            best = index, picture
            least_change = change
        previous = thinned
    return best


def _corners(grey: Array, board: tuple[int, int]) -> Array | None:
    """Return the board's inner corners (corner, 2) in pixels, or None unless all are found."""
    factor = max(1, round(grey.shape[1] / SEARCH_WIDTH_PX))
    small = cv2.resize(grey, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    is_found, in_small = cv2.findChessboardCorners(small, board)
    if not is_found:
        return None
    # Scaling counts from the picture's corner, which is half a pixel from the first pixel's centre.
    rough = ((in_small.reshape(-1, 1, 2) + 0.5) * factor - 0.5).astype(np.float32)
    rows = rough.reshape(board[1], board[0], 2)
    smallest_square = length(np.diff(rows, axis=1)).min()
    reach = int(np.clip(smallest_square / 3, *WINDOW_LIMITS_PX))
    refined = cv2.cornerSubPix(grey, rough, (reach, reach), zeroZone=(-1, -1), criteria=_REFINED)
    return np.reshape(refined, (-1, 2))
