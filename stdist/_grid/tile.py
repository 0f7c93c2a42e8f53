"""One task of the fill: read a tile and its surroundings, solve it, and write its chunks."""

from typing import Any

import numpy as np

from stdist._errors import InputError
from stdist._grid.job import Job
from stdist._grid.likelihood import release
from stdist._grid.tile_layers import Layers, Tally, solve_layers
from stdist._grid.tiling import Tile
from stdist._io.variables import Status


def fill_tile(job: Job, output: Any, marks: Any, tile: Tile) -> Tally:
    """Write a tile, and last of all record that it is done."""
    release()
    layers, tally = compute_tile(job, tile)
    output.write(tile.slices, layers)
    if not job.sees_damage(tile):  # Otherwise a later attempt, after the repair, must do it again.
        marks.add(tile.index)
    return tally


def compute_tile(job: Job, tile: Tile) -> tuple[Layers, Tally]:
    """Return a tile's layers by role; those left out hold nothing."""
    source, request, tally = job.source, job.request, Tally()
    outside = {"status": np.array(Status.OUTSIDE)}
    if source.footprint is not None and not source.footprint.crop(tile.box).any():
        return outside, tally
    for hole in source.damage:
        if tile.start <= hole.step < tile.stop and hole.box.overlap(tile.box):
            raise InputError(hole.reason)
    sheet = source.read(np.arange(tile.start, tile.stop), tile.box)
    if not sheet.domain.any():
        return outside, tally
    seen = np.isfinite(sheet.response)
    layers = solve_layers(job, tile, sheet, tally)
    status = np.select([~sheet.domain, seen], [Status.OUTSIDE, Status.OBSERVED], Status.FILLED)
    status[seen & layers.pop("suspect", False)] = Status.SUSPECT
    if request.max_sd is not None:
        status[(status == Status.FILLED) & (layers["sd"] > request.max_sd)] = Status.TOO_UNCERTAIN
    for role, values in layers.items():
        values[..., ~sheet.domain] = np.nan
        if role in ("mean", "sample"):
            values[..., seen] = sheet.values[seen]
            values[..., status == Status.TOO_UNCERTAIN] = np.nan
    tally.filled, tally.suspect, tally.too_uncertain = (
        int((status == flag).sum()) for flag in (Status.FILLED, Status.SUSPECT, Status.TOO_UNCERTAIN)
    )
    return {**layers, "status": status}, tally
