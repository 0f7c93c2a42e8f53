"""The record of which tasks are done."""

from contextlib import suppress
from dataclasses import dataclass

from stdist._io.folders import Place


@dataclass(frozen=True)
class Marks:
    """One empty file for each finished task, so that workers need not take turns."""

    folder: Place

    def add(self, index: int) -> None:
        """Record a task as done. Call it after the task's last write."""
        with suppress(FileExistsError):
            (self.folder / str(int(index))).create(b"")

    def done(self) -> set[int]:
        return {int(name) for name in self.folder.names() if name.isdecimal()}
