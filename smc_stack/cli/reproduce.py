"""The command `smc-stack reproduce`, which runs the paper's experiments."""

from collections.abc import Iterator
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from smc_stack.aliases import JSON
from smc_stack.cli import flags
from smc_stack.cli.console import progress, say
from smc_stack.cli.flags import argument, flag
from smc_stack.cli.places import new_folder, output_writer
from smc_stack.errors import check_count
from smc_stack.report.wording import score

if TYPE_CHECKING:
    from smc_stack.experiments.study import Replication


def reproduce(
    experiment: Annotated[str, argument("subset|garch|bnn|gp")],
    data: Annotated[
        Path | None,
        flag("--data", "FILE", "gp: a table with the target last. bnn: MNIST's IDX files."),
    ] = None,
    trials: Annotated[
        int | None, flag("--trials", "N", "How many seeds.  [default: the paper's]")
    ] = None,
    models: Annotated[
        int, flag("--models", "N", "garch: the size of the bank, 8 or 100.  [default: 8]")
    ] = 8,
    as_json: flags.Json = False,
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run one of the paper's experiments. The result is set beside the published one."""
    from smc_stack.cli.printing import print_json
    from smc_stack.experiments.study import run, settings_of

    settings = settings_of(experiment, data, models)
    write = output_writer(out or new_folder(experiment), "reproduce", overwrite)
    files: dict[str, bytes] = {}
    numbers: JSON = {}
    for setting in settings:
        count = check_count("--trials", setting.trials if trials is None else trials, 1)
        if setting.remark:
            say(setting.remark)
        result = run(setting, _seeds(setting.name, count))
        files |= {f"{setting.name}_{name}": file for name, file in _files(result).items()}
        columns = {key: column.dropna() for key, column in result.table.items()}
        for key, column in {**columns, "sweeps": result.sweeps["median"]}.items():
            entry = numbers.setdefault(key, {})
            entry |= {setting.name: column.to_dict()} if len(settings) > 1 else column.to_dict()
        if not as_json:
            print(f"{setting.name}: mean log score over {count} trial(s)\n")
            _print(result)
    write(files)
    if as_json:
        print_json(numbers)


def _files(result: "Replication") -> dict[str, bytes]:
    """Return an experiment's tables of scores and its first trial's plots, by file name."""
    from smc_stack.report.comparison import pictures
    from smc_stack.saved.tables import to_csv

    first = result.first_trial
    shown = [first[name] for name in ("bma", "eg", "soft_bayes", "ons", "auto")]
    return {
        "scores.csv": to_csv(result.table, "combiner"),
        "sweeps.csv": to_csv(result.sweeps, "combiner"),
        **pictures(shown, first["bcrp"]),
    }


def _print(result: "Replication") -> None:
    """Print each combiner's log score over the trials, beside the published one."""
    import pandas as pd

    from smc_stack.cli.printing import print_table

    rows = [
        [name, *map(score, scores), "" if isnan(published) else f"{published:g}"]
        for name, *scores, published in pd.concat([result.table, result.sweeps]).itertuples()
    ]
    print_table(["combiner", "median", "10%", "90%", "published"], *rows)
    print()


def _seeds(name: str, count: int) -> Iterator[int]:
    """Yield a seed for each trial, while showing a progress bar."""
    with progress(f"Running {count} trial(s) of {name}", count) as advance:
        for seed in range(count):
            yield seed
            advance(1)
