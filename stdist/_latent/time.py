"""Temporal precisions, which are tridiagonal."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stdist._latent.priors import Theta


@dataclass(frozen=True)
class Tridiagonal:
    """A symmetric tridiagonal matrix over the steps."""

    diagonal: np.ndarray
    off: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with x, of shape (steps, nodes, r)."""
        out = self.diagonal[:, None, None] * x
        out[1:] += self.off[:, None, None] * x[:-1]
        out[:-1] += self.off[:, None, None] * x[1:]
        return out


@dataclass(frozen=True)
class TemporalPrecision:
    """The precision B' B of x_t = carry_t x_(t-1) + sd_t z_t, where B x = z and carry_0 = 0.

    If a hyperparameter acts on it, ``slope`` is d carry / d that, with sd^2 = 1 - carry^2.
    """

    carry: np.ndarray
    sd: np.ndarray
    parameter: str | None = None
    slope: np.ndarray | None = None

    @property
    def matrix(self) -> Tridiagonal:
        diagonal = self.sd**-2.0
        off = -(self.carry * diagonal)[1:]
        diagonal[:-1] -= self.carry[1:] * off
        return Tridiagonal(diagonal, off)

    @property
    def log_determinant(self) -> float:
        return float(-2 * np.log(self.sd).sum())

    def derivatives(self) -> list[tuple[str, Tridiagonal, float]]:
        """Return the name, the matrix's derivative and the log-determinant's, for each parameter."""
        if self.parameter is None or self.slope is None:
            return []
        of_log_precision = 2 * self.carry * self.slope / self.sd**2
        diagonal = of_log_precision / self.sd**2
        diagonal[:-1] += diagonal[1:].copy()
        off = -(self.slope * (1 + self.carry**2) / self.sd**4)[1:]
        return [(self.parameter, Tridiagonal(diagonal, off), float(of_log_precision.sum()))]

    def root_in_place(self, z: np.ndarray) -> None:
        """Replace z, of shape (steps, nodes, r), by B' z."""
        z /= self.sd[:, None, None]
        for step in range(1, len(z)):
            z[step - 1] -= self.carry[step] * z[step]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return (B' B)^-1 b."""
        out = b.copy()
        for step in range(len(out) - 1, 0, -1):
            out[step - 1] += self.carry[step] * out[step]
        out *= self.sd[:, None, None] ** 2
        for step in range(1, len(out)):
            out[step] += self.carry[step] * out[step - 1]
        return out


class Time(Protocol):
    @property
    def steps(self) -> int: ...

    @property
    def linked(self) -> bool:
        """Whether neighbouring steps depend on each other."""

    def at(self, theta: Theta) -> TemporalPrecision: ...


@dataclass(frozen=True)
class Independent:
    """Unrelated steps, each scaled by its own sd."""

    sd: np.ndarray
    linked = False

    @property
    def steps(self) -> int:
        return len(self.sd)

    def at(self, theta: Theta) -> TemporalPrecision:
        return TemporalPrecision(np.zeros(self.steps), self.sd)


@dataclass(frozen=True)
class Autoregressive:
    """A stationary AR(1) with correlation ar1^dt, at increasing ``times`` counted in usual steps."""

    times: np.ndarray
    parameter: str = "ar1"
    linked = True

    @property
    def steps(self) -> int:
        return len(self.times)

    def at(self, theta: Theta) -> TemporalPrecision:
        ar1, gaps = theta[self.parameter], np.diff(self.times)
        carry = np.append(0.0, ar1**gaps)
        slope = np.append(0.0, gaps * carry[1:] / ar1) if ar1 > 0 else np.zeros(self.steps)
        return TemporalPrecision(carry, np.sqrt(1 - carry**2), self.parameter, slope)
