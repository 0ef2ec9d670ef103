"""The commands that compare combiners: on any table of scores, and on the paper's experiments."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from smc_stack.cli import flags
from smc_stack.cli.console import new_folder, print_regrets, print_table, progress, say
from smc_stack.cli.flags import TABLE_FLAGS, flag, with_reader_flags
from smc_stack.report import wording


def _claim(out: Path, command: str, overwrite: bool) -> Callable[[dict[str, bytes]], None]:
    """Check the folder now and return its writer. A command may replace its own results."""
    from smc_stack.storage.folder import check_free, opened

    check_free(out, overwrite or (out / f".{command}").exists())

    def write(files: dict[str, bytes]) -> None:
        with opened(out, create=True) as folder:
            folder.commit({**files, f".{command}": b""}, remove=())
        say(f"Wrote {out}")

    return write


@with_reader_flags(*TABLE_FLAGS)
def combine(
    reading: dict[str, Any],
    scores: Annotated[
        str,
        typer.Argument(
            metavar="SCORES",
            help="Log scores: a row a step, a column an expert.",
            show_default=False,
        ),
    ],
    combiner: Annotated[
        list[str] | None,
        flag(
            "--combiner", "NAME", "A combiner, or file.py:name; repeat to compare.  [default: auto]"
        ),
    ] = None,
    json: flags.Json = False,
    out: Annotated[
        Path | None, flag("--out", "DIR", "Write tables and plots to this folder.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Stack any table of log scores, from any software."""
    import pandas as pd

    from smc_stack.combiners.catalogue import as_combiner
    from smc_stack.combiners.table import combine_each, regret_table
    from smc_stack.config import Modules
    from smc_stack.io.options import Options
    from smc_stack.io.streams import read_scores
    from smc_stack.runs.cache import use_compile_cache
    from smc_stack.storage.formats import to_csv, to_json

    use_compile_cache()
    write = _claim(out, "combine", overwrite) if out else None
    rules = [as_combiner(name, Modules(Path()).combiner) for name in combiner or ["auto"]]
    table = read_scores(scores, Options(**reading))
    say(f"Read {len(table):,} rows of {table.shape[1]} expert(s): {', '.join(table.columns[:12])}")
    combinations = {combination.name: combination for combination in combine_each(table, rules)}
    regrets = (
        regret_table(table, list(combinations.values())) if write or not json else pd.DataFrame()
    )
    if write:
        from smc_stack.report.comparison import pictures

        files = {
            "combiners.csv": to_csv(regrets, "combiner"),
            "combined_scores.csv": to_csv(
                pd.DataFrame({name: c.log_score for name, c in combinations.items()})
            ),
            **{f"weights_{name}.csv": to_csv(c.weights) for name, c in combinations.items()},
        }
        write({**files, **pictures(combinations, *combine_each(table, ["bcrp"]))})
    if json:
        print(
            to_json({name: c.log_score.mean() for name, c in combinations.items()}).decode(), end=""
        )
    else:
        print_regrets(regrets.to_dict("index"))


def reproduce(
    experiment: Annotated[str, typer.Argument(metavar="subset|garch|bnn|gp", show_default=False)],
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
    json: flags.Json = False,
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run one of the paper's experiments, and set the result beside the published one."""
    from smc_stack.errors import check_count
    from smc_stack.experiments import study
    from smc_stack.report.comparison import pictures
    from smc_stack.runs.cache import use_compile_cache
    from smc_stack.storage.formats import to_csv, to_json

    use_compile_cache()
    settings = study.settings_of(experiment, data, models)
    write = _claim(out or new_folder(experiment), "reproduce", overwrite)
    files: dict[str, bytes] = {}
    results: dict[str, dict[str, Any]] = {}
    for setting in settings:
        count = check_count("--trials", setting.trials if trials is None else trials, 1)
        if setting.remark:
            say(setting.remark)
        outcome = study.run(setting, _seeds(setting.name, count))
        shown = {
            name: outcome.first_trial[name] for name in ("bma", "eg", "soft_bayes", "ons", "auto")
        }
        own = {
            "scores.csv": to_csv(outcome.table, "combiner"),
            "sweeps.csv": to_csv(outcome.sweeps, "combiner"),
        }
        files |= {
            f"{setting.name}_{n}": f
            for n, f in (own | pictures(shown, outcome.first_trial["bcrp"])).items()
        }
        numbers = {key: column.dropna().to_dict() for key, column in outcome.table.items()}
        for key, value in {**numbers, "sweeps": outcome.sweeps["median"].to_dict()}.items():
            results[key] = (
                {**results.get(key, {}), setting.name: value} if len(settings) > 1 else value
            )
        if not json:
            print(f"{setting.name}: mean log score over {count} trial(s)\n")
            rows = [
                [
                    name,
                    *map(wording.score, row[:3]),
                    wording.number(row[3], "g").replace("none", ""),
                ]
                for name, *row in outcome.table.itertuples()
            ]
            rows += [
                [name, *map(wording.score, row), ""] for name, *row in outcome.sweeps.itertuples()
            ]
            print_table(["combiner", "median", "10%", "90%", "published"], rows)
            print()
    write(files)
    if json:
        print(to_json(results).decode(), end="")


def _seeds(name: str, count: int) -> Iterator[int]:
    with progress(f"Running {count} trial(s) of {name}", count) as advance:
        for seed in range(count):
            yield seed
            advance(1)
