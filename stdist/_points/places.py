"""Where and when rows were observed, on a plane or on the globe."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from stdist._errors import InputError
from stdist._io.sphere import EARTH_RADIUS_KM

_WIDEST_CAP = 130.0


@dataclass(frozen=True)
class Places:
    """Positions (n, 2) on a plane, or (n, 3) in km from the Earth's centre; times (n,) in usual steps.

    Distances on the globe are chords, under which a Matern of any smoothness is valid.
    """

    positions: np.ndarray
    times: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: np.ndarray | slice) -> "Places":
        return Places(self.positions[rows], self.times[rows])

    @property
    def diameter(self) -> float:
        """The diagonal of the box around the positions."""
        return float(np.linalg.norm(np.ptp(self.positions, axis=0)))

    def distances(self, other: "Places") -> np.ndarray:
        """The (n, m) distances in space."""
        return cdist(self.positions, other.positions)

    def lags(self, other: "Places") -> np.ndarray:
        """The (n, m) distances in time."""
        return np.abs(np.subtract.outer(self.times, other.times))

    def distinct(self) -> tuple["Places", np.ndarray]:
        """The different places in sorted order, and each row's position among them."""
        keys, index = np.unique(np.column_stack([self.times, self.positions]), axis=0, return_inverse=True)
        return Places(keys[:, 1:], keys[:, 0]), index.ravel()

    def find(self, other: "Places") -> np.ndarray:
        """The position here of each of ``other``, or -1."""
        both = Places(np.vstack([self.positions, other.positions]), np.concatenate([self.times, other.times]))
        _, index = both.distinct()
        positions = np.full(len(both), -1)
        positions[index[: len(self)]] = np.arange(len(self))
        return positions[index[len(self) :]]


def on_globe(degrees: np.ndarray) -> np.ndarray:
    """Positions (n, 3) of longitudes and latitudes (n, 2)."""
    # Rounding makes -170 and 190 degrees one site.
    longitude, latitude = np.radians(np.round(degrees[:, 0] % 360, 10)), np.radians(degrees[:, 1])
    across = np.where(np.abs(degrees[:, 1]) == 90, 0.0, np.cos(latitude))
    return EARTH_RADIUS_KM * np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


class Chart:
    """The plane on which a mesh is drawn: the data's own, or a stereographic view of the globe."""

    def __init__(self, positions: np.ndarray) -> None:
        self._axes = None
        if positions.shape[1] == 3:
            centre = positions.mean(axis=0)
            centre /= np.linalg.norm(centre)
            if not (positions @ centre).min() > EARTH_RADIUS_KM * np.cos(np.radians(_WIDEST_CAP)):
                raise InputError(
                    f"A mesh covers sites within {_WIDEST_CAP:g} degrees of their centre, and these span the "
                    "globe; fit each hemisphere separately, or thin them and give --field exact."
                )
            longitude = np.arctan2(centre[1], centre[0])
            east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
            self._axes = np.column_stack([east, np.cross(centre, east), centre])

    def flatten(self, positions: np.ndarray) -> np.ndarray:
        """The (n, 2) coordinates on the chart."""
        if self._axes is None:
            return positions
        turned = positions @ self._axes
        return 2 * turned[:, :2] / np.maximum(1 + turned[:, 2:] / EARTH_RADIUS_KM, 1e-9)

    def area_scale(self, flat: np.ndarray) -> np.ndarray:
        """True area for each unit of the chart's. The chart keeps angles, and so the stiffness."""
        if self._axes is None:
            return np.ones(len(flat))
        return (1 + (flat**2).sum(axis=1) / (2 * EARTH_RADIUS_KM) ** 2) ** -2.0
