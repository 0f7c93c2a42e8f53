"""One task of the fill: read a tile and its surroundings, solve it, and write its chunks."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from stdist._errors import InputError
from stdist._grid.draws import Noise
from stdist._grid.job import Job
from stdist._grid.likelihood import release
from stdist._grid.predictive import Mixture, Response
from stdist._grid.source import Sheet
from stdist._grid.tile_model import TileModel
from stdist._grid.tiling import DRAW_BATCH, Tile
from stdist._io.variables import Status

Layers = dict[str, np.ndarray]


@dataclass
class Tally:
    """The few numbers that a task returns."""

    filled: int = 0
    too_uncertain: int = 0
    suspect: int = 0
    unconverged: int = 0
    skewed: int = 0  # gaps with an sd over 2 on a log scale
    sd_error: float = 0.0  # the sum over the gaps of the sd's squared relative Monte Carlo error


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
    layers = _solve(job, tile, sheet, tally) if job.engine.constant is None else _constant(job, sheet)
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


def _constant(job: Job, sheet: Sheet) -> Layers:
    value, shape = job.engine.constant, sheet.response.shape
    fills = {"mean": value, "sd": 0.0, "sample": value, "latent": value, "latent_sd": 0.0}
    return {
        role: np.full((job.request.samples, *shape) if role == "sample" else shape, fills[role], float)
        for role in job.request.roles
        if role in fills
    }


def _solve(job: Job, tile: Tile, sheet: Sheet, tally: Tally) -> Layers:
    engine, request, spec = job.engine, job.request, job.engine.spec
    size = 1.0 if sheet.size is None else sheet.size
    known = 0.0 if sheet.known_variance is None else _noise_in_gaps(sheet)
    gaps = sheet.domain & np.isnan(sheet.response)
    layers = {"sample": np.full((request.samples, *gaps.shape), np.nan)} if request.samples else {}
    everywhere = spec.family != "gaussian" or request.latent or request.missing_probability
    needed = sheet.domain if everywhere or (job.borrows and job.coefficients is None) else gaps
    solver = TileModel(job, tile, needed) if needed.any() else None
    mixtures: dict[str, Mixture] = defaultdict(Mixture)
    chosen = _design_points(job)
    for point, (theta, weight) in enumerate(zip(engine.thetas, engine.weights, strict=True)):
        response = Response(spec, theta, size, known, job.largest)
        if solver is None:
            mixtures["mean"].add(weight, *response.observable(sheet.response, np.zeros(()), sheet.response))
            continue
        posterior = solver.posterior(theta)
        found = posterior.predictor(job.probes)
        shift, scale = solver.borrow(posterior) if job.borrows else (0.0, np.ones(()))
        mean, variance = solver.place(found.mean) + shift, solver.place(found.variance) * scale**2
        mixtures["mean"].add(weight, *response.observable(mean, variance, sheet.response))
        if request.latent:
            mixtures["latent"].add(weight, *response.latent(mean, variance))
        if request.missing_probability:
            mixtures["missing_probability"].add(
                weight, expit(solver.place(posterior.gap_logit())), np.zeros(())
            )
        if point == 0:
            if spec.transform == "log" or spec.family == "poisson":
                tally.skewed = int(((variance > 4) & gaps).sum())
            layers["suspect"] = solver.place(posterior.suspect)
            share = (solver.place(found.sampled) * scale**2)[gaps] / (
                variance[gaps] + theta.get("noise_sd", 0.0) ** 2
            )
            tally.sd_error = float(share @ share) / (2 * job.probes)
        for first in range(0, request.samples, DRAW_BATCH):
            if (mine := chosen[first : first + DRAW_BATCH] == point).any():
                deviations = solver.place(posterior.draws(first, len(mine))) * scale[..., None]
                white = _measurement_noise(request.seed, tile, first, len(mine))
                for draw in np.flatnonzero(mine):
                    layers["sample"][first + draw] = response.draw(
                        mean + deviations[..., draw], white[..., draw]
                    )
        tally.unconverged |= not posterior.converged
        del posterior, found
    for role, mixture in mixtures.items():
        layers[role] = mixture.mean
        if spread := {"mean": "sd", "latent": "latent_sd"}.get(role):
            layers[spread] = np.sqrt(np.broadcast_to(mixture.variance, gaps.shape))
    return layers


def _noise_in_gaps(sheet: Sheet) -> np.ndarray:
    """Return the known noise variance; a gap that states none takes the tile's usual one."""
    assert sheet.known_variance is not None
    seen = np.isfinite(sheet.response)
    usual = np.median(sheet.known_variance[seen]) if seen.any() else 0.0
    return np.where(seen | (sheet.known_variance > 0), sheet.known_variance, usual)


def _design_points(job: Job) -> np.ndarray:
    """Return the point of the design that each draw is made at, the same in every tile."""
    chances = np.random.default_rng(job.request.seed).random(job.request.samples)
    return np.searchsorted(np.cumsum(job.engine.weights)[:-1], chances)


def _measurement_noise(seed: int, tile: Tile, first: int, count: int) -> np.ndarray:
    noise = Noise.at_least(seed, first, count)
    rows, columns = (np.arange(span.start, span.stop) for span in tile.box.slices)
    steps = [noise.on_cells("measurement", step, rows, columns) for step in range(tile.start, tile.stop)]
    return np.reshape(steps, (-1, *tile.box.shape, noise.count))
