"""How `stdist fill` scales with the cube, the workers and the memory limit (Linux).

Usage: python benchmarks/scaling.py [PART ...], from: size, workers, limit, estimate, plan, overhead.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import prod
from pathlib import Path

import dask.array
import numpy as np
import psutil
import xarray as xr
from scipy.ndimage import gaussian_filter

import stdist
from stdist._schedule.runners import open_runner

MIB = 2**20
PERIOD = 512
FOLDER = tempfile.TemporaryDirectory(prefix="stdist-scaling-")


@dataclass(frozen=True)
class Cost:
    """Of one command. Peaks are resident bytes; ``task`` is a worker's, less what it began with."""

    seconds: float
    cpu_seconds: float
    peak: int
    task: int

    def __str__(self) -> str:
        return f"{self.seconds:6.1f} s, {self.cpu_seconds:6.1f} CPU s, largest process {self.peak // MIB} MiB"


@cache
def weather() -> np.ndarray:
    """Sixteen cloudy images that repeat seamlessly in time and space."""
    rng = np.random.default_rng(0)

    def field(*scales: float) -> np.ndarray:
        smooth = gaussian_filter(rng.normal(size=(16, PERIOD, PERIOD)), scales, mode="wrap")
        return smooth / smooth.std()

    values = 15 + field(0.8, 12, 12) + 0.5 * field(0.5, 2, 2) + 0.1 * field(0, 0, 0)
    return np.where(field(0, 8, 8) > 0.25, np.nan, values).astype("float32")


def lazy_cube(shape: tuple[int, int, int], sea: int | None = None) -> xr.Dataset:
    """A cube of any size; with ``sea``, only a square of that edge is ever observed."""

    def block(block_info: dict) -> np.ndarray:
        steps, rows, columns = (np.arange(*bounds) for bounds in block_info[None]["array-location"])
        return weather()[np.ix_(steps % 16, rows % PERIOD, columns % PERIOD)]

    chunks = dask.array.core.normalize_chunks((8, 256, 256), shape)
    values = dask.array.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), "float32"))
    axes = {name: np.arange(float(size)) for name, size in zip(("time", "y", "x"), shape, strict=True)}
    cube = xr.Dataset({"sst": (tuple(axes), values)}, axes)
    if sea is not None:
        cube["sst"] = cube.sst.where((cube.y < sea) & (cube.x < sea))
    return cube


@cache
def stored(shape: tuple[int, int, int], sea: int | None = None) -> Path:
    path = Path(FOLDER.name, f"{'x'.join(map(str, shape))}-{sea}.zarr")
    weather()
    lazy_cube(shape, sea).to_zarr(path, zarr_format=2)
    return path


def high_water_mark(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def run(*arguments: object) -> Cost:
    """Run the command line, start-up included, and watch its processes."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = psutil.Popen(
        [sys.executable, "-m", "stdist", "--quiet", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    peak, task, first = 0, 0, {}
    while command.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            peak = max(peak, high_water_mark(command))
            for host in command.children():
                for worker in host.children():
                    peak = max(peak, used := high_water_mark(worker))
                    task = max(task, used - first.setdefault(worker.pid, used))
        time.sleep(0.1)
    if command.returncode:
        sys.exit(f"stdist {' '.join(map(str, arguments))} failed")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Cost(time.perf_counter() - start, cpu, peak, task)


@cache
def fill(source: Path, *options: object) -> Cost:
    return run("fill", source, "--var", "sst", "-o", Path(FOLDER.name, "out.zarr"), "--overwrite", *options)


@cache
def saved_fit(model: str = "multiscale", steps: int = 8) -> Path:
    path = Path(FOLDER.name, f"{model}-{steps}.json")
    run("fit", stored((steps, 192, 192)), "--model", model, "-o", path)
    return path


def size() -> None:
    """Ten times the cells should cost at most 12 x the time and 1.3 x the memory."""
    for name, small, large in [
        ("space, from corner tiles only", (1, 512, 512), (1, 1024, 2560)),
        ("space", (1, 768, 768), (1, 2304, 2560)),
        ("time", (48, 48, 48), (480, 48, 48)),
    ]:
        costs = [fill(stored(shape), "--workers", 2) for shape in (small, large)]
        for shape, cost in zip((small, large), costs, strict=True):
            print(f"  {shape!s:18}{cost}")
        few, many = costs
        print(
            f"  10 x in {name}: {many.seconds / few.seconds:.1f} x the time, "
            f"{many.cpu_seconds / few.cpu_seconds:.1f} x the CPU, {many.peak / few.peak:.2f} x the memory"
        )


def workers() -> None:
    """Two workers should be at least 1.7 x as fast as one."""
    for shape in (1, 1024, 2560), (1, 2048, 2560):
        one, two = (fill(stored(shape), "--workers", count) for count in (1, 2))
        print(f"  {shape}\n  1 worker  {one}\n  2 workers {two}\n  {one.seconds / two.seconds:.2f} x as fast")


def limit() -> None:
    """A cube of four times the workers' total memory limit should complete."""
    shape, memory = (8, 8192, 16384), 1024 * MIB
    # With no mask, every cell has to be read to learn that it is land.
    cost = fill(stored(shape, 256), "--model", "single", "--workers", 1, "--memory", memory)
    print(f"  {shape}, with 256 x 256 cells of sea, is {4 * prod(shape) / memory:.1f} x one worker's 1 GiB")
    print(f"  {cost}")


def estimate() -> None:
    """A task's estimated memory should cover its measured peak."""
    for model, shape, tile, samples in [
        ("multiscale", (1, 512, 512), 256, 0),
        ("single", (3, 192, 192), 96, 0),
        ("single", (8, 192, 192), 96, 16),
        ("multiscale", (8, 192, 192), 96, 0),
        ("multiscale", (48, 48, 48), 48, 0),
    ]:
        source, fit = stored(shape), saved_fit(model, min(shape[0], 8))
        planned = stdist.plan(source, fit=fit, tile=tile, samples=samples).task_bytes
        measured = fill(source, "--fit", fit, "--tile", tile, "--samples", samples, "--workers", 2).task
        print(
            f"  {model:11}{shape!s:15}tile {tile:3}, {samples:2} samples: "
            f"estimate {planned // MIB} MiB, measured {measured // MIB} MiB, ratio {planned / measured:.2f}"
        )


def plan() -> None:
    """Planning twenty years of a global product should take seconds."""
    path = Path(FOLDER.name, "global.zarr")
    axes = {
        "time": xr.date_range("2001-01-01", periods=7300),
        "lat": np.linspace(-89.975, 89.975, 3600),
        "lon": np.linspace(-179.975, 179.975, 7200),
    }
    empty = dask.array.empty((7300, 3600, 7200), dtype="float32", chunks=(-1, 1800, 1800))
    encoding = {"sst": {"chunks": (1, 1800, 1800)}}
    xr.Dataset({"sst": (tuple(axes), empty)}, axes).to_zarr(
        path, zarr_format=2, compute=False, encoding=encoding
    )
    print(f"  {run('plan', path)}")


def overhead(tasks: int = 100_000) -> None:
    """What the client and its scheduler spend on a task limits the number of workers."""
    this = psutil.Process()
    with open_runner(workers=2, progress=False) as runner:
        runner.map(abs, [0])
        start, cpu = time.perf_counter(), time.process_time()
        for done, _ in enumerate(runner.stream(abs, range(tasks), label="Empty tiles", total=tasks), 1):
            if done in (tasks // 10, tasks // 2, tasks):
                print(f"  after {done:,} empty tiles the client holds {this.memory_info().rss // MIB} MiB")
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"  a task: {1e3 * seconds / tasks:.2f} ms, {1e3 * cpu / tasks:.2f} ms of the client's CPU")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, workers, limit, estimate, plan, overhead)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    with FOLDER:
        fill(stored((2, 32, 32)))  # Compiles the kernels, if need be.
        for name in sys.argv[1:] or parts:
            print(parts[name].__doc__, flush=True)
            parts[name]()
