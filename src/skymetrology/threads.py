"""Holding the numerical libraries to one thread each.

The work is parallel by photo, so more threads inside the libraries would only fight for the cores.
They would also take sums in another order, which changes a result's last digits.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import cv2
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_undo = ExitStack()  # restores the libraries' earlier limits when it is closed
_holders = 0  # how many blocks of `single_threaded` are open


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS, OpenMP and OpenCV to one thread within this block.

    The limits belong to the whole process. So the first thread to enter sets them, and only the
    last to leave lifts them.
    """
    global _holders
    with _lock:
        if not _holders:
            _undo.enter_context(_libraries().limit(limits=1))
            _undo.callback(cv2.setNumThreads, cv2.getNumThreads())
            cv2.setNumThreads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _undo.close()


@cache
def _libraries() -> ThreadpoolController:
    """Return the controller of the numerical libraries' thread pools."""
    # scipy brings a second BLAS, and the controller finds only libraries that are already loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
