"""``stdist fit``."""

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
    click.echo(stdist.fit(list(inputs), **options).summary())
