"""Reuse the memory of the last large factor and workspace.

Large arrays come fresh from the operating system, and faulting their pages in can take as long as the
factorisation that fills them. A search makes one factor after another of the same size.
"""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

# In numbers: 32 MiB, below which the allocator reuses memory by itself, to 256 MiB.
_WORTH_KEEPING = range(2**22, 2**25)

_spare: deque[np.ndarray] = deque(maxlen=2)
_owners: "weakref.WeakSet[object]" = weakref.WeakSet()


def borrow(size: int, owner: object) -> np.ndarray:
    """An uninitialised vector. Once dropped it may be lent again, for as long as ``owner`` lives.

    Keep the vector itself while its memory is in use: a slice of it does not count.
    """
    if size not in _WORTH_KEEPING:
        return np.empty(size)
    buffer = _take(size)
    vector = buffer[:]
    weakref.finalize(vector, _give_back, buffer, weakref.ref(owner))
    if owner not in _owners:
        _owners.add(owner)
        weakref.finalize(owner, _spare.clear)
    return vector


def aligned(rows: int, columns: int) -> np.ndarray:
    """An uninitialised matrix that starts on a cache line."""
    return on_a_line(np.empty(rows * columns + 8))[: rows * columns].reshape(rows, columns)


def on_a_line(vector: np.ndarray) -> np.ndarray:
    """A vector from its first cache line on, which is up to 7 numbers shorter."""
    return vector[-vector.ctypes.data % 64 // 8 :]


def _take(size: int) -> np.ndarray:
    # Single deque operations only: a lock could deadlock against a finaliser in the same thread.
    with suppress(IndexError):
        for _ in range(len(_spare)):
            if len(buffer := _spare.popleft()) == size:
                return buffer
            _spare.append(buffer)
            del buffer
    _spare.clear()  # Spare memory must not add to the peak.
    return np.empty(size)


def _give_back(buffer: np.ndarray, owner: "weakref.ref[object]") -> None:
    if owner() is not None:
        _spare.append(buffer)
