"""Score the joint model beside the ignorable one on the reference cases, and measure heaton's seams.

python benchmarks/reference_cases.py DATA [CASE ...]
"""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import stdist
from stdist._api import options

JOINT = {
    "caspian_speckle": ("single", "shared"),
    "caspian_clouds": ("single", "shared-cloud"),
    "caspian_cold_clouds": ("single", "shared-cloud"),
    "alboran": ("multiscale", "shared-cloud"),
}


def compare(name: str, case: xr.Dataset) -> None:
    model, joint = JOINT[name]
    for missingness in "ignorable", joint:
        began = time.process_time()
        fit = stdist.fit(case.observed, mask=case["mask"], model=model, missingness=missingness)
        error = stdist.fill(case.observed, mask=case["mask"], fit=fit, progress=False).observed - case.truth
        link = fit.parameters.get("alpha1")
        print(
            f"{name:20}{missingness:13} RMSE {np.sqrt((error**2).mean()):.3f}  bias {error.mean():+.3f}  "
            f"CPU {time.process_time() - began:5.1f} s",
            f" alpha1 {link.estimate:+.3f} ({link.lower:+.2f} to {link.upper:+.2f})" if link else "",
            flush=True,
        )


def seams(case: xr.Dataset) -> None:
    fit, gaps = stdist.fit(case.observed), case.observed.isnull().values
    tiled, whole = (stdist.fill(case.observed, fit=fit, tile=tile, progress=False) for tile in (96, 500))
    moved = (abs(tiled.observed - whole.observed) / whole.observed_sd).values[gaps]
    changed = abs(tiled.observed_sd / whole.observed_sd - 1).values[gaps]
    print(
        f"heaton, tiles of 96 against one: the mean moves {np.quantile(moved, 0.99):.3f} sd at the 99th "
        f"percentile and {moved.max():.3f} at most; the sd {np.quantile(changed, 0.99):.2%}"
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    options._SMALL_CELLS = 10**9  # Work in this process, so that its CPU time is all of it.
    with threadpool_limits(1):
        for name in sys.argv[2:] or ["heaton", *JOINT]:
            case = xr.load_dataset(Path(sys.argv[1], "cases", f"{name}.nc"))
            if name == "heaton":
                seams(case)
            else:
                compare(name, case)
