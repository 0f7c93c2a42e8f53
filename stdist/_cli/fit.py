"""``stdist fit``."""

import sys
from dataclasses import replace
from typing import Any

import click

import stdist
from stdist._cli.grid_options import grid_options


@click.command("fit")
@click.option("-o", "--output", required=True, metavar="FIT.json", help="Where to save the fit.")
@click.option("--overwrite", is_flag=True, help="Replace a saved fit.")
@grid_options
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Estimate the model, to reuse with `fill --fit`."""
    found = stdist.fit(list(inputs), **options)
    # The findings have just gone to standard error; a terminal need not show them twice.
    shown = sys.stdout.isatty() and sys.stderr.isatty() and not click.get_current_context().meta.get("quiet")
    click.echo((replace(found, notes=[], warnings=[]) if shown else found).summary())
