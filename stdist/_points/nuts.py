"""The No-U-Turn sampler (Hoffman & Gelman 2014), with multinomial draws and a diagonal metric."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_DEEPEST = 8
_DIVERGENCE = 1000.0
_TARGET_ACCEPTANCE = 0.8


class _Point(NamedTuple):
    position: np.ndarray
    momentum: np.ndarray
    gradient: np.ndarray
    log_density: float


class _Tree(NamedTuple):
    """A stretch of trajectory, from ``near`` to ``far`` in the order in which it was built."""

    near: _Point
    far: _Point
    chosen: _Point
    log_weight: float
    momentum_sum: np.ndarray


@dataclass(frozen=True)
class Chain:
    """Draws (draws, dimension) after warm-up, and which of their trajectories diverged."""

    draws: np.ndarray
    diverged: np.ndarray


class Nuts:
    """One chain's transition, which tunes its step by dual averaging while ``adapt`` is called."""

    def __init__(self, scales: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        self._step = 0.25
        self.diverged = False
        self.rescale(scales)

    def rescale(self, scales: np.ndarray) -> None:
        """Take ``scales`` as the posterior's standard deviations, and restart the step's tuning."""
        self._scales = scales
        self._anchor = math.log(2 * self._step)
        self._count, self._shortfall, self._mean_log_step = 0, 0.0, 0.0

    def adapt(self, *, last: bool) -> None:
        """Move the step toward the target acceptance rate, or settle it if this is the ``last`` call."""
        self._count += 1
        acceptance = self._accepted / self._leaps
        self._shortfall += (_TARGET_ACCEPTANCE - acceptance - self._shortfall) / (self._count + 10)
        log_step = self._anchor - math.sqrt(self._count) / 0.1 * self._shortfall
        self._mean_log_step += (log_step - self._mean_log_step) * self._count**-0.75
        self._step = math.exp(self._mean_log_step if last else log_step)

    def move(self, target: LogDensity, position: np.ndarray) -> np.ndarray:
        """The next draw. ``target`` returns minus infinity where it cannot be evaluated."""
        log_density, gradient = target(position)
        momentum = self._rng.standard_normal(len(position))
        start = _Point(position, momentum, gradient, log_density)
        self._target, self._energy = target, momentum @ momentum / 2 - log_density
        self._accepted, self._leaps, self.diverged = 0.0, 0, False
        tree, direction = _Tree(start, start, start, 0.0, momentum), 1
        for depth in range(_DEEPEST):
            if self._rng.random() < 0.5:
                tree, direction = tree._replace(near=tree.far, far=tree.near), -direction
            extension = self._grow(tree.far, direction * self._step * self._scales, depth)
            if extension is None:
                break
            tree, turned = self._join(tree, extension, favour_new=True)
            if turned:
                break
        return tree.chosen.position

    def _grow(self, start: _Point, step: np.ndarray, depth: int) -> _Tree | None:
        """2^depth leapfrog steps on from ``start``; None if they turn back or diverge."""
        if depth == 0:
            return self._leap(start, step)
        first = self._grow(start, step, depth - 1)
        second = first and self._grow(first.far, step, depth - 1)
        if first is None or second is None:
            return None
        tree, turned = self._join(first, second, favour_new=False)
        return None if turned else tree

    def _leap(self, start: _Point, step: np.ndarray) -> _Tree | None:
        half = 0.5 * step
        momentum = start.momentum + half * start.gradient
        position = start.position + step * momentum
        log_density, gradient = self._target(position)
        momentum += half * gradient
        log_weight = self._energy + log_density - momentum @ momentum / 2
        self._leaps += 1
        if not log_weight > -_DIVERGENCE:
            self.diverged = True
            return None
        self._accepted += math.exp(min(log_weight, 0.0))
        point = _Point(position, momentum, gradient, log_density)
        return _Tree(point, point, point, log_weight, momentum)

    def _join(self, old: _Tree, new: _Tree, *, favour_new: bool) -> tuple[_Tree, bool]:
        log_weight = float(np.logaddexp(old.log_weight, new.log_weight))
        log_odds = new.log_weight - (old.log_weight if favour_new else log_weight)
        chosen = new.chosen if -self._rng.standard_exponential() < log_odds else old.chosen
        total = old.momentum_sum + new.momentum_sum
        # The two spans across the seam catch turns that fall between the halves.
        spans = (
            (total, old.near, new.far),
            (old.momentum_sum + new.near.momentum, old.near, new.near),
            (new.momentum_sum + old.far.momentum, old.far, new.far),
        )
        turned = any(span @ a.momentum <= 0 or span @ b.momentum <= 0 for span, a, b in spans)
        return _Tree(old.near, new.far, chosen, log_weight, total), turned


def sample(
    target: LogDensity, start: np.ndarray, rng: np.random.Generator, *, warm_up: int, draws: int
) -> Chain:
    """Run one chain, learning the scale of each coordinate in widening windows of the warm-up."""
    positions = np.empty((warm_up + draws, len(start)))
    diverged = np.zeros(warm_up + draws, dtype=bool)
    if not len(start):
        return Chain(positions[warm_up:], diverged[warm_up:])
    sampler = Nuts(np.full(len(start), 0.5), rng)
    window_ends = {int(share * warm_up) for share in (0.2, 0.45, 0.8)}
    position = start
    for i in range(warm_up + draws):
        position = positions[i] = sampler.move(target, position)
        diverged[i] = sampler.diverged
        if i < warm_up:
            sampler.adapt(last=i == warm_up - 1)
        if i in window_ends:
            window = positions[i // 3 : i + 1]
            sampler.rescale(np.sqrt(window.var(axis=0) + 0.5 / len(window)))
    return Chain(positions[warm_up:], diverged[warm_up:])
