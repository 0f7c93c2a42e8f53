"""Read and check the YAML file that describes a cluster of batch jobs. Reading it runs no code."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from dask.utils import parse_timedelta

from stdist._errors import InputError
from stdist._schedule.limits import parse_memory

FORMAT = 1
_LARGEST_FILE = 2**20

# dask-jobqueue pastes values into a shell script, so each must be of a form that stays text there.
_WORD = r"[\w.@:,=+/-]+"
_PATH = r"[\w.@+/~${}-]+"
_LINE = r"[^\r\n\0]*"
_COMMON = {
    "name": _WORD,
    "queue": _WORD,
    "account": _WORD,
    "interface": _WORD,
    "local-directory": _PATH,
    "log-directory": _PATH,
    "shared-temp-directory": _PATH,
    "python": _PATH,
}
_TEXTS = {"slurm": _COMMON | {"job-mem": _WORD}, "pbs": _COMMON | {"resource-spec": _WORD}}
_LISTS = ("job-extra-directives", "job-directives-skip", "job-script-prologue")


@dataclass(frozen=True)
class JobConfig:
    """Jobs of ``cores`` workers that share ``memory`` bytes and retire after ``lifetime`` ± ``stagger`` s."""

    system: str
    cores: int
    memory: int
    walltime: int
    lifetime: float
    stagger: float
    minimum_jobs: int
    maximum_jobs: int
    scheduler_network: dict[str, Any]
    shared_folder: Path
    job_options: dict[str, Any]  # Further keywords for dask-jobqueue's job class


def read_job_config(path: str | os.PathLike[str]) -> JobConfig:
    """Read ``path``; any fault is an `InputError` that names the file and the entry."""
    try:
        if os.path.getsize(path) > _LARGEST_FILE:
            raise InputError("it is too large to be one.")
        # Every value is read as text: YAML's own rules would make a number of the walltime 12:00:00.
        return _interpret(yaml.load(Path(path).read_bytes(), Loader=yaml.BaseLoader))
    except (OSError, TypeError, RecursionError, yaml.YAMLError, InputError) as error:
        raise InputError(f"Cannot use the cluster configuration {path}: {error}") from error


def _section(value: Any, name: str, allowed: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a mapping with entries from: {', '.join(allowed)}.")
    entries = {key.replace("_", "-"): entry for key, entry in value.items() if entry not in ("", "null", "~")}
    if unknown := [key for key in entries if key not in allowed]:
        raise InputError(f"{name} has an unknown entry {unknown[0]!r}. Use: {', '.join(allowed)}.")
    return entries


def _text(value: Any, name: str, pattern: str, wanted: str = "one word with no special characters") -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be {wanted}.")
    if not re.fullmatch(pattern, value):
        raise InputError(f"{name} is {value!r}, but must be {wanted}.")
    return value


def _count(value: Any, name: str, least: int = 1) -> int:
    number = int(_text(value, name, r"[0-9]{1,5}", f"a whole number from {least} to 99999"))
    if number < least:
        raise InputError(f"{name} is {number}, but must be at least {least}.")
    return number


def _duration(value: Any, name: str) -> float:
    wanted = "a duration such as 90s, 55m or 3h"
    with suppress(KeyError):
        return float(parse_timedelta(_text(value, name, r"[0-9]{1,9}(\.[0-9]+)? ?[a-z]+", wanted)))
    raise InputError(f"{name} is {value!r}, but must be {wanted}.")


def _walltime(value: Any) -> int:
    # SLURM and PBS read shorter forms differently.
    text = _text(value, "walltime", r"([0-9]{1,3}-)?[0-9]{1,4}:[0-5][0-9]:[0-5][0-9]", "[DAYS-]HH:MM:SS")
    parts = reversed(re.split("[-:]", text))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


def _lifetime(section: Any, walltime: int) -> tuple[float, float]:
    entries = _section(section, "lifetime", ("duration", "stagger"))
    duration = (
        _duration(entries["duration"], "lifetime duration") if "duration" in entries else 0.85 * walltime
    )
    stagger = _duration(entries["stagger"], "lifetime stagger") if "stagger" in entries else 0.05 * duration
    if not stagger < duration < walltime - stagger:
        raise InputError(
            f"the lifetime of {duration:g} s, give or take its stagger of {stagger:g} s, must lie "
            f"between zero and the walltime of {walltime} s. Shorten them, or ask for more walltime."
        )
    return duration, stagger


def _job_options(job: dict[str, Any], system: str) -> dict[str, Any]:
    options: dict[str, Any] = {
        key: _text(job[key], key, form) for key, form in _TEXTS[system].items() if key in job
    }
    for key in _LISTS:
        if key in job:
            if not isinstance(job[key], list):
                raise InputError(f"{key} must be a list of lines.")
            options[key] = [_text(line, f"each entry of {key}", _LINE, "one line") for line in job[key]]
    options["job-name"] = options.pop("name", "stdist")
    options["log-directory"] = str(_expand(options.get("log-directory", "stdist-logs")))
    _text(options["log-directory"], "log-directory", _WORD, "a path with no spaces or special characters")
    options.pop("shared-temp-directory", None)
    return {key.replace("-", "_"): value for key, value in options.items()}


def _expand(path: str) -> Path:
    return Path(os.path.expandvars(os.path.expanduser(path)))


def _scheduler_network(job: dict[str, Any]) -> dict[str, Any]:
    entries = _section(job.get("scheduler-options", {}), "scheduler-options", ("host", "interface", "port"))
    network: dict[str, Any] = {key: _text(value, key, _WORD) for key, value in entries.items()}
    if "port" in network:
        network["port"] = _count(network["port"], "port", least=0)
    if "interface" in job and "host" not in network:
        network.setdefault("interface", job["interface"])
    return network


def _interpret(document: Any) -> JobConfig:
    if isinstance(document, dict) and _count(document.get("format", "1"), "format") > FORMAT:
        raise InputError(f"its format {document['format']} is newer than this stdist reads. Upgrade stdist.")
    top = _section(document, "the file", ("format", "jobqueue", "adapt", "lifetime"))
    systems = _section(top.get("jobqueue"), "jobqueue", tuple(_TEXTS))
    if len(systems) != 1:
        raise InputError(f"jobqueue must have exactly one of: {', '.join(_TEXTS)}.")
    [(system, section)] = systems.items()
    required = ("cores", "memory", "walltime")
    job = _section(section, system, (*required, "processes", "scheduler-options", *_TEXTS[system], *_LISTS))
    if missing := [key for key in required if key not in job]:
        raise InputError(f"{system} lacks {' and '.join(missing)}. Say what one job asks for.")
    cores = _count(job["cores"], "cores")
    if "processes" in job and _count(job["processes"], "processes") != cores:
        raise InputError("processes must equal cores, since each worker has one thread. Leave it out.")
    adapt = _section(top.get("adapt", {}), "adapt", ("minimum-jobs", "maximum-jobs"))
    minimum = _count(adapt.get("minimum-jobs", "0"), "minimum-jobs", least=0)
    maximum = _count(adapt.get("maximum-jobs", str(max(1, minimum))), "maximum-jobs", least=max(1, minimum))
    walltime = _walltime(job["walltime"])
    lifetime, stagger = _lifetime(top.get("lifetime", {}), walltime)
    options = _job_options(job, system)
    return JobConfig(
        system=system,
        cores=cores,
        memory=parse_memory(job["memory"], "memory"),
        walltime=walltime,
        lifetime=lifetime,
        stagger=stagger,
        minimum_jobs=minimum,
        maximum_jobs=maximum,
        scheduler_network=_scheduler_network(job),
        shared_folder=_expand(job.get("shared-temp-directory", ".")).absolute(),
        job_options=options,
    )
