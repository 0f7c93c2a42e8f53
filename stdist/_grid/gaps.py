"""Two quick looks at the gaps: whether they come in clouds, and whether they follow the values."""

from collections.abc import Sequence

import numpy as np

from stdist._grid.survey import pool_cells
from stdist._grid.window import Window

COHERENT = 0.3
RELATED = 3.5
_FAR = 5
_PATCH = 14


def coherence(windows: Sequence[Window]) -> float:
    """Return how much more often cells ``_FAR`` apart differ in being missing than neighbours do.

    It is near 0 if each cell has a coin of its own whose bias varies slowly, and tends
    to 1 - 1 / ``_FAR`` for large clouds.
    """
    differ = {}
    for lag in 1, _FAR:
        unlike = pairs = 0
        for window in windows:
            state = np.where(window.cells > 0, window.seen, np.nan)
            for change in state[:, lag:] - state[:, :-lag], state[:, :, lag:] - state[:, :, :-lag]:
                unlike, pairs = unlike + np.nansum(np.abs(change)), pairs + np.isfinite(change).sum()
        differ[lag] = unlike / max(pairs, 1)
    return float(max(0.0, 1 - differ[1] / differ[_FAR])) if differ[_FAR] else 0.0


def relation(windows: Sequence[Window]) -> float:
    """Return a z-score that is positive if observed values are higher beside gaps than away from them.

    Each small patch gives one correlation between its observed values and the share missing
    around them. Patches, not cells, are the independent witnesses.
    """
    correlations = []
    for window in windows:
        seen = window.seen > 0
        starts = [np.arange(0, n, _PATCH) for n in seen.shape[1:]]
        values = window.response if window.size is None else window.response / np.maximum(window.size, 1e-12)
        x, y = np.where(seen, values - np.nanmean(values), 0.0), window.rim(2)
        n, sx, sy, xx, yy, xy = (pool_cells(v, *starts) for v in (seen * 1.0, x, y, x * x, y * y, x * y))
        spread = (n * xx - sx**2) * (n * yy - sy**2)
        usable = (n >= 20) & (n * xx - sx**2 > 1e-9 * n * xx) & (n * yy - sy**2 > 1e-9)
        correlations += list((n * xy - sx * sy)[usable] / np.sqrt(spread[usable]))
    if len(correlations) < 10:
        return 0.0
    return float(np.sum(correlations) / np.sqrt(np.sum(np.square(correlations)) + 1e-12))
