"""Time stdist.sar beside PySAL's spreg, then run 1000 x 1000: python benchmarks/sar_speed.py [AREAS]

AREAS is the folder of elect80 and house. The comparison needs spreg.
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

import stdist

ELECT80 = "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)"
HOUSE = "log(price) ~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(TLA) + beds + factor(syear)"


def timed(function, *arguments, repeats=1, **options):
    """The least CPU seconds of a few calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times), result


def beside_spreg(folder):
    import libpysal
    import spreg

    table, gal = pd.read_csv(folder / "elect80.csv"), folder / "elect80_lw.gal"
    weights = libpysal.io.open(str(gal)).read()
    weights.transform = "r"
    logs = np.log(table[["pc_turnout", "pc_college", "pc_homeownership", "pc_income"]].to_numpy())
    for model, peer, name in (("lag", spreg.ML_Lag, "rho"), ("error", spreg.ML_Error, "lam")):
        ours, fit = timed(stdist.sar, table, ELECT80, model=model, weights=gal, repeats=3)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            theirs, other = timed(peer, logs[:, :1], logs[:, 1:], weights, method="LU")
        gap = abs(fit.parameters["rho"].estimate - getattr(other, name))
        print(
            f"elect80 {model}: {ours:.3f} s; spreg {theirs:.1f} s, {theirs / ours:.0f} x; rho gap {gap:.0e}"
        )


def house(folder):
    table = pd.read_csv(folder / "house.csv")
    for model in ("lag", "error", "durbin"):
        seconds, _ = timed(stdist.sar, table, HOUSE, model=model, weights=folder / "house.gal", repeats=3)
        print(f"house {model}: {seconds:.2f} s")


def simulate_lattice(edge):
    """The lag model with rho 0.6 and rook neighbours; 30% of the responses are missing."""
    random = np.random.default_rng(0)

    def neighbour_sum(image):
        padded = np.pad(image, 1)
        return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]

    x, errors = random.normal(size=(2, edge, edge))
    y, counts = np.zeros_like(x), neighbour_sum(np.ones_like(x))
    for _ in range(50):
        y = 0.6 * neighbour_sum(y) / counts + 1 + x + errors
    y[random.random(y.shape) < 0.3] = np.nan
    row, column = np.indices(y.shape)
    return pd.DataFrame({"row": row.ravel(), "column": column.ravel(), "x": x.ravel(), "y": y.ravel()})


def million_cells():
    """The whole command, with the memory and CPU time of all its processes summed."""
    with tempfile.TemporaryDirectory() as folder:
        simulate_lattice(1000).to_csv(f"{folder}/cells.csv", index=False)
        command = [sys.executable, "-m", "stdist", "sar", "cells.csv", "-o", "out", "--formula", "y ~ x"]
        command += ["--coords", "column,row", "--contiguity", "rook"]
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        peak, seconds = 0, {}
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                seconds |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            time.sleep(0.1)
        rho = json.loads(Path(folder, "out", "fit.json").read_text())["parameters"]["rho"]
    print(
        f"1000 x 1000: {sum(seconds.values()):.0f} CPU s, {peak / 2**30:.2f} GiB, rho {rho['estimate']:.4f}"
    )


if __name__ == "__main__":
    areas = Path(
        sys.argv[1] if len(sys.argv) > 1 else Path(__file__).resolve().parents[2] / "shared/data/areas"
    )
    with threadpool_limits(1):
        beside_spreg(areas)
        house(areas)
    million_cells()
