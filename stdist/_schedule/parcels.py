"""Send a worker its share of a list, without the large arrays that it was sent last time.

A fit maps over the same blocks of data at every step of its search, and sending them again
would take about as long as the step itself.
"""

import hashlib
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle

_SMALLEST_KEPT = 2**12

# On a worker: for each channel, the arrays of its latest parcel, by digest.
_kept: dict[int, dict[bytes, bytes]] = {}


class ArraysMissing(Exception):
    """The parcel reached a worker that does not have the arrays that were left out."""


@dataclass(frozen=True)
class Parcel:
    """A pickle, the digests of its large arrays in order, and those arrays that are new."""

    channel: int
    frame: bytes
    digests: list[bytes]
    fresh: dict[bytes, bytes]

    def open(self) -> Any:
        """Rebuild the content from copies of the arrays, which a task may therefore change."""
        known = _kept.get(self.channel, {}) | self.fresh
        if any(digest not in known for digest in self.digests):
            raise ArraysMissing
        _kept[self.channel] = {digest: known[digest] for digest in self.digests}
        return pickle.loads(self.frame, buffers=[bytearray(known[digest]) for digest in self.digests])


def forget_arrays() -> None:
    """Free what this worker has kept."""
    _kept.clear()


class Packer:
    """Remembers what went down each channel last."""

    def __init__(self) -> None:
        self._sent: dict[int, set[bytes]] = {}

    def pack(self, channel: int, content: Any, *, complete: bool = False) -> Parcel:
        """Wrap ``content``; unless ``complete``, leave out the arrays of the channel's last parcel."""
        sent = set() if complete else self._sent.get(channel, set())
        digests, fresh = [], {}

        def stays_in_frame(buffer: pickle.PickleBuffer) -> bool:
            raw = buffer.raw()
            if raw.nbytes < _SMALLEST_KEPT:
                return True
            digests.append(digest := hashlib.sha256(raw).digest())
            if digest not in sent:
                fresh[digest] = raw.tobytes()
            return False

        frame = cloudpickle.dumps(content, protocol=5, buffer_callback=stays_in_frame)
        self._sent[channel] = set(digests)
        return Parcel(channel, frame, digests, fresh)
