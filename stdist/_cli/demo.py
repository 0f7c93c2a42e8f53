"""``stdist demo``."""

import click

import stdist


@click.command("demo")
@click.argument("folder", metavar="[DIR]", default="stdist-demo")
@click.option("--seed", type=int, default=0, show_default=True, help="Chooses the lake and its clouds.")
def command(folder: str, seed: int) -> None:
    """Fill a simulated lake and score the result.

    Needs no input and no network. Writes the lake, the two models' results and a picture into
    DIR, by default stdist-demo.
    """
    click.echo(stdist.demo(folder, seed=seed).summary())
