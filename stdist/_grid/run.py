"""A whole fill, in stages that each record their result so that a later run can continue."""

import errno
import logging
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stdist._errors import IncompleteError, InputError, StdistWarning
from stdist._grid.fitted import Engine
from stdist._grid.job import Job, Request, probe_count
from stdist._grid.pattern import pattern_draws, pattern_tiles, solve_pattern
from stdist._grid.source import Box, Source
from stdist._grid.survey import Survey, review, survey
from stdist._grid.tile import Tally, fill_tile
from stdist._grid.tiling import (
    Needs,
    Tile,
    cell_sizes,
    choose_chunks,
    count_tiles,
    has_pattern_pass,
    is_direct,
    tiles,
)
from stdist._grid.trend import Trend, find_trend
from stdist._io.storage import Workspace
from stdist._runner import Runner

_SURVEY_BLOCKS = 12, 12
_NAMED_FAILURES = 10
_MOST_FAILURES = 1000

logger = logging.getLogger("stdist")


def fill_grid(
    source: Source, engine: Engine, request: Request, tile: int | None, work: Workspace, runner: Runner
) -> dict[str, Any]:
    """Write every tile that is not done yet, and return facts for the output's provenance."""
    cube, spec = source.cube, source.spec
    chunks = work.load("chunks")
    if chunks is None:
        chunks = choose_chunks(Needs.of(spec, cube, engine, request.samples), cube.shape, tile, runner.memory)
        work.save("chunks", chunks)
    chunks = tuple(chunks)
    job = prepare_job(source, engine, request, _survey(source, work, runner))
    output = work.create_output(cube, chunks, request.roles, request.samples)

    if has_pattern_pass(spec, cube.shape[0]) and engine.constant is None:
        layers = 1 + pattern_draws(job)
        job = replace(
            job, pattern=work.array("pattern", (layers, *cube.shape[1:]), (1, *chunks[1:]), "float32", 0.0)
        )
        marks, every = work.marks("pattern"), pattern_tiles(cube.shape, chunks)
        _run(runner, partial(solve_pattern, job, marks), every, len(every), marks.done(), "Static pattern")
    marks, total = work.marks("fill"), count_tiles(cube.shape, chunks)
    tally = _run(
        runner, partial(fill_tile, job, output, marks), tiles(cube, chunks), total, marks.done(), "Filling"
    )

    exact = is_direct(spec, cube.shape) or engine.constant is not None
    _summarise(tally, total, None if exact else probe_count(engine))
    return {"tile": list(chunks), "draws_for_sd": 0 if exact else probe_count(engine)}


def prepare_job(source: Source, engine: Engine, request: Request, found: Survey) -> Job:
    cube, counts = source.cube, found.counts.sum(axis=(1, 2))
    if engine.constant is not None:
        if found.moments[0, 3] < found.moments[0, 4]:
            raise InputError(
                f"The fit is of a constant, but {cube.name!r} varies. Fit it afresh: drop --fit."
            )
        value = found.moments[0, 3]
        engine = replace(engine, constant=float(np.exp(value) if engine.spec.transform == "log" else value))
        return Job(found.restrict(source), engine, request, Trend(counts, counts, np.zeros(2)), counts)
    if not engine.spec.levels and engine.spec.continuous:
        # The data may be of another season than the fit's, so let the intercept move that far.
        covariance = engine.effect_covariance.copy()
        distance = found.moments[0, 1] - engine.effect_mean[0]
        covariance[0, 0] += max(0.0, distance**2 - engine.mode["sigma"] ** 2)
        engine = replace(engine, effect_covariance=covariance)
    cell = float(np.sqrt(np.prod(cell_sizes(cube, Box(0, cube.shape[1], 0, cube.shape[2])))))
    trend = find_trend(engine, found, cube.times / engine.time_step, cell, cube.periodic)
    return Job(found.restrict(source), engine, request, trend, counts)


def _survey(source: Source, work: Workspace, runner: Runner) -> Survey:
    if (saved := work.load_arrays("survey")) is not None:
        return Survey.from_arrays(saved)
    found = survey(source, np.arange(source.cube.shape[0]), _SURVEY_BLOCKS, runner)
    review(found, source)
    if found.never_seen:
        logger.info(
            "%s cells are never observed and are left out; give --mask to fill them.", f"{found.never_seen:,}"
        )
    if not found.damage:  # Damage may be repaired before the next attempt.
        work.save_arrays("survey", found.to_arrays())
    return found


def _run(
    runner: Runner, task: Callable[[Tile], Any], every: Iterable[Tile], total: int, done: set[int], label: str
) -> Tally:
    """Run the tiles that are not done. One that fails does not stop the others."""
    if done:
        logger.info("%s: %d of %d tiles are already done.", label, len(done), total)
    tally, failures = Tally(), []
    left = (tile for tile in every if tile.index not in done)
    for tile, result in runner.stream(task, left, label=label, total=total - len(done)):
        if isinstance(result, OSError) and result.errno in (errno.ENOSPC, errno.EDQUOT):
            raise result
        if isinstance(result, Exception):
            failures.append(f"{tile}: {result or type(result).__name__}")
            if len(failures) >= _MOST_FAILURES:
                break
        elif result is not None:
            for name, value in vars(result).items():
                setattr(tally, name, getattr(tally, name) + value)
    if failures:
        raise IncompleteError(
            f"{len(failures)} of {total} tiles failed:\n  "
            + "\n  ".join(sorted(failures)[:_NAMED_FAILURES])
            + "\nFinished tiles are kept. Remove the cause and run the same command again."
        )
    return tally


def _summarise(tally: Tally, total: int, probes: int | None) -> None:
    logger.info("Filled %s gaps; the output has %d tile%s.", f"{tally.filled:,}", total, "s" * (total > 1))
    if tally.too_uncertain:
        logger.info("%s gaps exceed --max-sd and are left unfilled.", f"{tally.too_uncertain:,}")
    if tally.suspect:
        logger.info("%s observations are flagged as suspect.", f"{tally.suspect:,}")
    if probes and tally.filled:
        error = np.sqrt(tally.sd_error / (tally.filled + tally.too_uncertain))
        logger.info("The sds use %d draws; their Monte Carlo error is about %.1f%%.", probes, 100 * error)
    if tally.unconverged:
        warnings.warn(
            f"The solver did not converge in {tally.unconverged} of {total} tiles, so their values are "
            "approximate. Check the fit's parameters, and the data for undeclared missing values.",
            StdistWarning,
            stacklevel=2,
        )
