"""``stdist sensitivity``."""

from typing import Any

import click

import stdist
from stdist._cli.grid_options import grid_options


@click.command("sensitivity", short_help="Show how a fill depends on the cause of the gaps.")
@click.option("-o", "--output", metavar="DIR", help="Where to write sensitivity.json, .csv and .png.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@grid_options
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Show how the fill depends on the link between gaps and values."""
    click.echo(stdist.sensitivity(list(inputs), **options).summary())


# Two of the shared options mean something else here.
_OWN = {
    "alpha1": click.Option(
        ["--alpha1"], metavar="A,B,...", help="The values to fix alpha1 at. Default: scaled to the data."
    ),
    "missingness": click.Option(
        ["--missingness"],
        type=click.Choice(["shared", "shared-cloud"]),
        help="The model of the gaps. Default: shared-cloud.",
    ),
}
command.params = [_OWN.get(str(option.name), option) for option in command.params]
