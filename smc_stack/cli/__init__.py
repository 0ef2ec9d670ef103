"""The `smc-stack` command. Each subcommand imports lazily, so that help is instant."""

import gc
import os
import sys
import warnings
from io import TextIOWrapper
from typing import Annotated
from warnings import catch_warnings, filterwarnings, simplefilter

import typer

from smc_stack import __version__
from smc_stack.cli import (
    backtest,
    check,
    combine,
    forecast,
    panel,
    portfolio,
    read,
    reproduce,
    train,
    update,
    validate,
)
from smc_stack.cli.console import say, start_command
from smc_stack.cli.flags import with_groups_spread
from smc_stack.cli.panels import CommandWithPanels
from smc_stack.errors import InputError, StackWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    forecast.forecast,
    update.update,
    panel.panel,
    portfolio.portfolio,
    read.read,
    validate.validate,
    backtest.backtest,
    check.check,
    combine.combine,
    train.train,
    reproduce.reproduce,
):
    app.command(cls=CommandWithPanels)(with_groups_spread(command))


def _version(asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Online probabilistic forecasts from volatility models, filtered by SMC and stacked.

    The first five commands are for daily work, and the others for research.
    """


def run() -> None:
    """Run the console script with less garbage collection, which adds a tenth to a short run."""
    gc.set_threshold(100_000, 20, 20)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    with catch_warnings():
        simplefilter("default", StackWarning)
        # Python says this of some dependencies' docstrings, the first time that it compiles them.
        filterwarnings("ignore", "invalid escape sequence")
        warnings.showwarning = start_command()
        try:
            app(arguments, prog_name="smc-stack")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(2)
        except MemoryError:
            say("Error: Memory ran out. Use fewer particles, experts or rows.")
            sys.exit(2)
