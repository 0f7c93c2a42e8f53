"""The static fields of a long series, solved once so that all windows in time share them.

They are estimated from a spread of well-observed steps. Their mean and some draws are stored,
and each window is then solved given those, which carries their uncertainty over.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from stdist._grid.draws import Noise
from stdist._grid.job import Job, probe_count
from stdist._grid.solve import WindowPosterior
from stdist._grid.source import Box
from stdist._grid.tiling import DRAW_BATCH, PATTERN_STEPS, Tile
from stdist._grid.window import Window, pool_window, read_tile
from stdist._latent.iterative import IterativeSolver
from stdist._latent.model import Projector


def pattern_draws(job: Job) -> int:
    return max(probe_count(job.engine), -(-job.request.samples // DRAW_BATCH) * DRAW_BATCH)


def pattern_tiles(shape: tuple[int, int, int], chunks: tuple[int, int, int]) -> list[Tile]:
    corners = product(range(0, shape[1], chunks[1]), range(0, shape[2], chunks[2]))
    return [
        Tile(
            index,
            0,
            shape[0],
            Box(top, min(top + chunks[1], shape[1]), left, min(left + chunks[2], shape[2])),
        )
        for index, (top, left) in enumerate(corners)
    ]


def solve_pattern(job: Job, marks: Any, tile: Tile) -> None:
    """Write one tile of ``job.pattern``. Tiles with no domain cell keep its fill value, 0."""
    observed = np.flatnonzero(job.counts)
    strata = np.array_split(observed, min(PATTERN_STEPS, len(observed)))
    steps = np.array([stratum[job.counts[stratum].argmax()] for stratum in strata])
    if job.source.domain(steps, tile.box).any():
        window = read_tile(job.source, steps, job.spans(tile.box))
        problem = job.problem(job.engine.spec, window)
        posterior = WindowPosterior(
            problem, IterativeSolver(problem.model), job.engine.mode, job.request.seed
        )
        first, dynamic = (
            posterior.mode.state.projectors[0].share(0, len(steps)),
            problem.model.groups[0].dynamic,
        )
        fields = [np.isin(first.index[0], _nodes(problem.model, f.name)) for f in job.engine.spec.static]
        terms = dynamic + np.flatnonzero(np.any(fields, axis=0)[dynamic:])
        static = Projector(first.index.take(terms, axis=1), first.weights.take(terms, axis=1))
        layers = [static.times(posterior.mode.x[:, None])]
        for start in range(0, pattern_draws(job), DRAW_BATCH):
            # Another seed, or the windows would reuse the noise that these draws were made from.
            layers.append(
                static.times(posterior.deviations(Noise(-1 - job.request.seed, start, DRAW_BATCH))[0])
            )
        stacked = np.hstack(layers).T.reshape(-1, *window.seen.shape[1:])
        job.pattern[:, *tile.box.slices] = stacked[:, *window.core]
    marks.add(tile.index)


def _nodes(model: Any, name: str) -> np.ndarray:
    return np.asarray(model.starts[name] + np.arange(model.components[name].nodes))


def read_pattern(job: Job, window: Window) -> tuple[np.ndarray, Callable[[Noise], np.ndarray]]:
    """Return the static fields' mean over a window, and what gives their draws there."""

    def pooled(first: int, count: int) -> np.ndarray:
        def read(some: slice, box: Box) -> np.ndarray:
            return np.asarray(
                job.pattern[first + some.start : first + min(some.stop, count), *box.slices], float
            )

        return np.asarray(pool_window(window.spans, count, read) / window.pooled)

    return pooled(0, 1), lambda noise: pooled(1 + noise.first, noise.count).reshape(noise.count, -1).T
