"""The Earth as a sphere, and the names by which tables give positions on it."""

import re

import numpy as np

EARTH_RADIUS_KM = 6371.0088

_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|long|lng|longitude)($|[\W_])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_])", re.IGNORECASE)


def are_lon_lat(first: str, second: str) -> bool:
    """Tell whether two columns are named as longitude and latitude, in that order."""
    return bool(_LONGITUDE.search(first) and _LATITUDE.search(second))


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return the points at these angles in radians, with x, y and z along a new first axis."""
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])
