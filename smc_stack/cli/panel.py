"""The command `smc-stack panel`, which starts or continues a run for each of many series."""

from pathlib import Path
from typing import Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import exit_if_alerted, progress, say, show_warning
from smc_stack.cli.flags import flag
from smc_stack.cli.places import series_in
from smc_stack.notices import texts


def panel(
    sources: flags.SourceFlags,
    asked: flags.ManyRunsFlags,
    reading: flags.ReaderFlags,
    strictness: flags.StrictFlags,
    out: Annotated[Path, flag("--out", "DIR", "The folder for the runs and summary.csv.")],
    config: flags.ConfigFile = None,
    combiner: flags.CombinerName = None,
    overwrite: Annotated[bool, flag("--overwrite", None, "Start every run again.")] = False,
    report: Annotated[
        bool,
        flag(
            "--report/--no-report", None, "Whether to write a report.html for each.  [default: no]"
        ),
    ] = False,
    as_json: flags.Json = False,
) -> None:
    """Start or update a run for each of many series. Exit status 1 means that some failed."""
    from smc_stack.cli.printing import print_json, print_panel
    from smc_stack.config import load
    from smc_stack.runs.many.jobs import Done
    from smc_stack.runs.many.panel import run_panel
    from smc_stack.runs.single.request import Monitor
    from smc_stack.stack.inputs.announcements import CODES as ANNOUNCEMENT_CODES

    request = asked.request(
        config=load(config, combiner=combiner),
        reading=reading.given,
        overwrite=overwrite,
        report=report,
    )
    series = series_in(sources, reading)
    with progress(f"Running {len(series)} series", len(series)) as advance:

        def on_done(symbol: str, done: Done) -> None:
            advance(1)
            if notes := [note for note in done.standing if note.code in ANNOUNCEMENT_CODES]:
                say(f"{symbol}: {' '.join(texts(notes))}")
            for notice in done.warnings:
                if done.status == "failed":
                    say(f"Error: {symbol}: {notice.text}")
                else:
                    show_warning(notice.of_series(symbol))

        table, alerts = run_panel(series, out, request, Monitor(say, announce=say), on_done)
    if as_json:
        print_json(table.to_dict("index"))
    else:
        print_panel(table)
    if count := table["measures"].fillna("").str.contains("bar_|realised_").sum():
        say(f"Using bars or realised variance for {count} series. --no-bars declines.")
    say(f"Wrote {out / 'summary.csv'}")
    exit_if_alerted(strictness, alerts, has_failed=(table["status"] == "failed").any())
