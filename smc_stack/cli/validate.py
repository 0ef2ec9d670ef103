"""The command `smc-stack validate`, which compares a run's forecasts with rival ones."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from smc_stack.cli import flags
from smc_stack.cli.flags import argument, flag
from smc_stack.cli.places import open_portfolio, output_writer
from smc_stack.errors import InputError


def validate(
    dependence: flags.DependenceFlags,
    folder: Annotated[Path, argument("DIR", "A run, a panel or a portfolio.")],
    out: Annotated[Path | None, flag("--out", "DIR", "Write the table and the page here.")] = None,
    rival: Annotated[
        list[str] | None,
        flag("--rival", "[NAME=]FILE", "Add a table of your own forecasts. Repeatable."),
    ] = None,
    overwrite: flags.Overwrite = False,
    report: Annotated[
        bool, flag("--report/--no-report", None, "Whether to write validation.html.")
    ] = True,
    as_json: flags.Json = False,
    horizon: Annotated[
        int | None, flag("--horizon", "H", "Compare forecasts of H steps' total, from every date.")
    ] = None,
    config: flags.ConfigFile = None,
) -> None:
    """Compare the forecasts with rivals. They include historical simulation, EWMA and your own."""
    from smc_stack.cli.printing import print_ablation, print_json, print_table
    from smc_stack.report.validation import overview_rows, scope_sentence
    from smc_stack.runs import validation

    write = output_writer(out, "validate", overwrite) if out else None
    rivals = _files_by_name(rival or ())
    run = open_portfolio(folder, dependence, config) or folder
    result = validation.validate(run, rivals, horizon=horizon, config=config)
    if as_json:
        print_json({"forecasters": result.table.to_dict("index"), "findings": result.findings})
    else:
        print(f"{scope_sentence(result)}\n")
        print_table(*overview_rows(result.table))
        print("A star marks the 90% model confidence set.\n", *result.findings, sep="\n")
        if result.ablation is not None and len(result.ablation) > 1:
            print_ablation(result.ablation)
    if write:
        write(validation.files_of(result, folder.resolve().name, report))


def _files_by_name(rivals: Iterable[str]) -> dict[str, str]:
    """Return each rival's file, under the name before any "=" or else under the file's own."""
    files = {}
    for given in rivals:
        name, _, file = given.partition("=")
        if Path(given).exists() or not file:
            name = ""
            file = given
        name = name or Path(given).name.split(".")[0]
        if name in files:
            raise InputError(f"Two rivals are called {name!r}. Name each, as in --rival old=a.csv.")
        files[name] = file
    return files
