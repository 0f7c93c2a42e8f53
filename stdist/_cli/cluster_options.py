"""The options that say where a command's tasks run."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = [
    click.option(
        "--workers",
        type=int,
        metavar="N",
        help="Worker processes on this machine. Default: one for each core that this process may use.",
    ),
    click.option(
        "--memory",
        metavar="SIZE",
        help="Memory limit of one worker, such as 4GB. Default: an equal share of this machine's or job's.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS|FILE",
        help="Use a running Dask cluster, given by its scheduler's address or scheduler file.",
    ),
    click.option(
        "--cluster",
        metavar="CONFIG.yaml",
        help="Start workers as SLURM, PBS or other batch jobs, as this file describes.",
    ),
]


def cluster_options(command: Command) -> Command:
    """Give a command the keywords ``workers``, ``memory``, ``scheduler`` and ``cluster``."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
