"""The posterior of one window's linear predictor, at one theta."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stdist._grid import robust
from stdist._grid.draws import Noise, perturbation
from stdist._grid.problem import Problem
from stdist._grid.tiling import DRAW_BATCH
from stdist._latent.direct import DirectSolver
from stdist._latent.iterative import IterativeSolver, IterativeSystem
from stdist._latent.laplace import Mode, find_mode
from stdist._latent.model import State
from stdist._latent.priors import Theta

DRAW_TOLERANCE = 2e-4
_NEWTON_GAIN = 1e-6  # a node


@dataclass(frozen=True)
class Predictor:
    """Arrays over a window, (steps, rows, columns)."""

    mean: np.ndarray
    variance: np.ndarray
    sampled: np.ndarray  # the part of the variance that is estimated from draws


class WindowPosterior:
    """Solves a window exactly, or iteratively with its variance partly from ``probes`` draws.

    ``pattern`` gives, for some draws, the deviation (cells, draws) of static fields that are
    not in the problem and enter it through its offset.
    """

    def __init__(
        self,
        problem: Problem,
        solver: DirectSolver | IterativeSolver,
        theta: Theta,
        seed: int,
        pattern: Callable[[Noise], np.ndarray] | None = None,
    ) -> None:
        self._problem, self._solver, self._seed, self._pattern = problem, solver, seed, pattern
        self._state = State(problem.model, theta)
        self._shape = problem.window.seen.shape
        self.suspect = np.zeros(self._shape, bool)
        self.mode = self._newton(None)
        if problem.spec.family == "student":
            self._discount_outliers()
        elif problem.spec.family == "poisson":
            self._match_counts()

    def _newton(self, start: np.ndarray | None) -> Mode[Any]:
        solver: Any = self._solver
        gain = _NEWTON_GAIN * self._problem.model.size
        return find_mode(self._state, solver, start, tolerance=gain, reuse=isinstance(solver, DirectSolver))

    @property
    def converged(self) -> bool:
        return self.mode.converged and getattr(self.mode.system, "converged", True)

    def _exact_variance(self) -> np.ndarray:
        """Return the variance, or the part of it that needs no draws."""
        system = self.mode.system
        return np.asarray(
            system.conditional_variance(0) if isinstance(system, IterativeSystem) else system.variance(0)
        )

    def _discount_outliers(self) -> None:
        problem = self._problem
        inflation = np.ones(len(problem.responses))
        for _ in range(robust.ROUNDS):
            residual = problem.responses - self._state.predictors(self.mode.x)[0]
            weight = self.mode.expansions[0].weight
            inflation, suspect = robust.reweigh(residual, self._exact_variance(), weight, inflation)
            problem.inflate(inflation)
            del self.mode  # Two sets of factors would double the peak memory.
            self.mode = self._newton(None)
        problem.inflate(np.ones_like(inflation))
        self.suspect = suspect.reshape(self._shape)

    def _match_counts(self) -> None:
        """Move from the mode to the mean: where counts are rare, exp(mode + variance / 2) is far too high.

        This is the variational correction of the mean, for the variance at the mode.
        """
        group = self._problem.model.groups[0]
        offset = group.offset
        group.offset = offset + self.predictor(DRAW_BATCH).variance.ravel() / 2
        x = self._newton(self.mode.x).x
        group.offset = offset
        self.mode = replace(self.mode, x=x)

    def deviations(self, noise: Noise) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | float]:
        """Return draws of the latent deviation, the force of the pattern's draws on them, and those."""
        b, system = perturbation(self._problem, self.mode, noise), self.mode.system
        if not isinstance(system, IterativeSystem):
            return system.solve(b), None, 0.0
        if self._pattern is None:
            return system.solve(b, tolerance=DRAW_TOLERANCE), None, 0.0
        pattern, force, steps = self._pattern(noise), np.zeros_like(b), self._shape[0]
        for step, weight in enumerate(self.mode.expansions[0].weight.reshape(steps, -1, 1)):
            self._state.projectors[0].share(step, steps).add_transposed(-weight * pattern, force)
        b += force
        return system.solve(b, tolerance=DRAW_TOLERANCE), force, pattern

    def _project(self, x: np.ndarray, pattern: np.ndarray | float) -> np.ndarray:
        rows = self._state.projectors[0].times(x).reshape(self._shape[0], -1, x.shape[1])
        rows += pattern
        return rows.reshape(*self._shape, -1)

    def draws(self, first: int, count: int) -> np.ndarray:
        """Return deviations of the predictor from its mean."""
        x, _, pattern = self.deviations(Noise.at_least(self._seed, first, count))
        return self._project(x, pattern)[..., :count]

    def predictor(self, probes: int) -> Predictor:
        system, sampled = self.mode.system, np.zeros(self._shape)
        for first in range(0, probes if isinstance(system, IterativeSystem) else 0, DRAW_BATCH):
            x, force, pattern = self.deviations(Noise(self._seed, first, DRAW_BATCH))
            means = self._project(system.conditional_means(x, force), pattern)
            sampled += np.einsum("...r,...r->...", means, means) / probes
            del x, force, means
        return Predictor(
            self.mean, np.maximum(self._exact_variance().reshape(self._shape), 0) + sampled, sampled
        )

    @property
    def mean(self) -> np.ndarray:
        return self._state.predictors(self.mode.x)[0].reshape(self._shape)

    def krige(self, step: int, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.mode.system.krige(step, rows))

    def gap_logit(self) -> np.ndarray:
        return self._state.predictors(self.mode.x)[1].reshape(self._shape)
