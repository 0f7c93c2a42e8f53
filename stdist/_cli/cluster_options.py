"""The options that say where a command's tasks run."""

from contextlib import nullcontext
from functools import wraps
from typing import Any, cast

import click

from stdist._cli.shared import Command, add_options
from stdist._schedule.launch import head_start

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

    @wraps(command)
    def run(*arguments: Any, **options: Any) -> Any:
        embedded = options["scheduler"] is None and options["cluster"] is None
        with head_start() if embedded else nullcontext():
            return command(*arguments, **options)

    return add_options(_OPTIONS, cast(Command, run))
