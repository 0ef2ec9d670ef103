"""The command `smc-stack forecast`, which starts a run."""

from dataclasses import replace
from typing import Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import exit_if_alerted, progress, say
from smc_stack.cli.flags import flag
from smc_stack.cli.places import choose_source, new_folder
from smc_stack.errors import InputError
from smc_stack.notices import notices_in


def forecast(
    asked: flags.NewRunFlags,
    reading: flags.ReaderFlags,
    strictness: flags.StrictFlags,
    file: flags.Source = None,
    ticker: flags.Ticker = None,
    config: flags.ConfigFile = None,
    combiner: flags.CombinerName = None,
    target: Annotated[
        str | None, flag("--target", "NAME", "Predict this column of a table from the others.")
    ] = None,
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    report: flags.Report = None,
    as_json: flags.Json = False,
) -> None:
    """Filter a series and stack its experts. With no source: the S&P 500, 2015-2019."""
    from smc_stack.cli.printing import print_json, print_run
    from smc_stack.config import load
    from smc_stack.runs.many.universe import folder_name
    from smc_stack.runs.single.commit import Commit
    from smc_stack.runs.single.request import Monitor
    from smc_stack.runs.single.run import advance
    from smc_stack.saved.folder import Folder, check_output_folder, opened

    source, name = choose_source(file, ticker)
    out = out or new_folder(folder_name(name))
    check_output_folder(out, overwrite)
    if asked.earnings and not ticker:
        raise InputError(
            "--earnings needs --ticker. For a file, give the dates with --announcements."
        )
    if target and asked.covariates:
        raise InputError(
            "With --target the covariates are the table's own columns. Leave out --covariates."
        )
    if target and (asked.bank or not (file and config)):
        raise InputError(
            '--target needs a file, and a --config of regression experts such as model = "linear".'
            + (" Leave out --bank." if asked.bank else "")
        )
    request = asked.request(
        config=load(config, combiner=combiner, tabular=target is not None),
        name=name,
        source=source,
        ticker=ticker,
        target=target,
        reading=reading.given,
        report=report,
    )
    run = advance(request, None, Monitor(say, progress))
    if not file:  # a later update must not take the bundled file for the run's source
        run = replace(run, spec=replace(run.spec, file=None))
    commit = Commit.of(run, Folder(out))
    with opened(out, create=True) as folder:
        check_output_folder(out, overwrite)
        commit.write(folder)
    (print_json if as_json else print_run)(commit.summary)
    say(f"Wrote {out / 'report.html' if run.spec.report else out}")
    exit_if_alerted(strictness, notices_in(commit.summary))
