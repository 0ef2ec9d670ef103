"""The command `smc-stack validate` compares a run's forecasts with rival ones."""

from pathlib import Path
from typing import Annotated

import typer

from smc_stack.cli import flags
from smc_stack.cli.console import json_rows, print_json, print_table
from smc_stack.cli.flags import flag
from smc_stack.cli.places import open_portfolio, output_writer
from smc_stack.errors import InputError


def validate(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A run, a panel or a portfolio.", show_default=False),
    ],
    out: Annotated[Path | None, flag("--out", "DIR", "Write the table and the page here.")] = None,
    rival: Annotated[
        list[str] | None,
        flag("--rival", "[NAME=]FILE", "Add a table of your own forecasts. Repeatable."),
    ] = None,
    dependence: flags.Dependence = None,
    combiner: flags.DependenceCombiner = None,
    overwrite: flags.Overwrite = False,
    report: Annotated[
        bool, flag("--report/--no-report", None, "Whether to write validation.html.")
    ] = True,
    as_json: flags.Json = False,
) -> None:
    """Compare the stored forecasts with historical simulation, EWMA, each expert and your own."""
    from smc_stack.report.validation import overview_rows, scope_sentence
    from smc_stack.runs import validation

    write, rivals = output_writer(out, "validate", overwrite) if out else None, {}
    for given in rival or ():
        name, _, file = ("", "", given) if Path(given).exists() else given.partition("=")
        name = name if name and file else Path(given).name.split(".")[0]
        if name in rivals:
            raise InputError(f"Two rivals are called {name!r}. Name each, as in --rival old=a.csv.")
        rivals[name] = file or given
    found = validation.validate(
        open_portfolio(folder, None, dependence, combiner) or folder, rivals
    )
    table = found.table
    if as_json:
        print_json({"forecasters": json_rows(table), "findings": found.findings})
    else:
        header, *cells = overview_rows(table)
        print(scope_sentence(found), end="\n\n")
        print_table(header, cells)
        print("A star marks the 90% model confidence set.\n", *found.findings, sep="\n")
    if write:
        write(validation.files_of(found, folder.resolve().name, report))
