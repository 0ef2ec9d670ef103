"""The commands that make and continue runs."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from smc_stack.cli import flags
from smc_stack.cli.console import new_folder, print_summary, print_table, progress, say
from smc_stack.cli.flags import flag, with_reader_flags
from smc_stack.errors import InputError
from smc_stack.report import wording


def choose_source(file: str | None, ticker: str | None) -> tuple[str | None, str]:
    """The file to read, which without a source is the bundled one, and the series' name."""
    from smc_stack.io.returns import sp500_path

    if file and ticker:
        raise InputError("Give a file or --ticker, not both.")
    if file is None and ticker is None:
        return sp500_path(), "sp500"
    return file, ticker or (
        "stdin" if file == "-" else Path(file or "").name.split(".")[0] or "series"
    )


def _remembered(file: str | None) -> str | None:
    return None if file in (None, "-") else str(Path(file or "").absolute())


@with_reader_flags()
def forecast(
    reading: dict[str, Any],
    file: flags.Source = None,
    ticker: flags.Ticker = None,
    config: flags.Config = None,
    combiner: flags.Combiner = None,
    seed: flags.Seed = None,
    warmup: flags.Warmup = None,
    horizon: flags.Horizon = None,
    covariates: flags.Covariates = None,
    target: Annotated[
        str | None, flag("--target", "NAME", "Predict this column of a table from the others.")
    ] = None,
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    report: flags.Report = None,
) -> None:
    """Filter a series and stack its experts. With no source: the S&P 500, 2015-2019."""
    from smc_stack import config as configs
    from smc_stack.io.options import Options
    from smc_stack.io.streams import read_stream
    from smc_stack.runs import daily
    from smc_stack.runs.cache import use_compile_cache
    from smc_stack.runs.universe import folder_name
    from smc_stack.storage.folder import check_free, opened

    use_compile_cache()
    source, name = choose_source(file, ticker)
    out = out or new_folder(folder_name(name))
    check_free(out, overwrite)
    if target and covariates:
        raise InputError(
            "With --target the covariates are the table's own columns. Leave out --covariates."
        )
    if target and not (file and config):
        raise InputError(
            '--target needs a file, and a --config of regression experts such as model = "linear".'
        )
    settings = configs.load(
        config, seed=seed, warmup=warmup, combiner=combiner, tabular=target is not None
    )
    origin = daily.Origin(
        name,
        _remembered(file),
        ticker,
        _remembered(covariates),
        target,
        reading,
        horizon=horizon,
        report=report is not False,
    )
    run, options = daily.begin(settings, origin), Options(**reading)
    engine = run.stack._engine
    if target:
        y, x = read_stream(source, target, engine.classes, options)
        say(f"Read {name}: target {y.name!r} and {x.shape[1]} covariates; {len(y):,} rows")
    else:
        series = daily.read_source(source, ticker, options)
        say(f"Read {name}: {series.decided}")
    with progress(
        f"Filtering with {len(engine.names)} expert(s)",
        len(engine.names) * len(y if target else series.values),
    ) as advance:
        engine.on_progress = lambda _, rows: advance(rows)
        daily.learn(run.stack, y, x, horizon) if target else daily.start(run, series)
    files, summary = daily.files_of(run)
    with opened(out, create=True) as folder:
        check_free(out, overwrite)
        folder.commit(files)
    print_summary(summary)
    say(f"Wrote {out / 'report.html' if origin.report else out}")


@with_reader_flags()
def update(
    reading: dict[str, Any],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A saved run.", show_default=False)],
    file: flags.Source = None,
    config: flags.Config = None,
    horizon: flags.Horizon = None,
    covariates: flags.Covariates = None,
    append: Annotated[
        bool, flag("--append", None, "The file has no dates, and every row of it is new.")
    ] = False,
    report: flags.Report = None,
) -> None:
    """Continue a saved run with the rows it has not seen. With no file: its first source again."""
    from smc_stack import config as configs
    from smc_stack.io.options import Options
    from smc_stack.io.streams import read_stream
    from smc_stack.runs import daily
    from smc_stack.runs.cache import use_compile_cache
    from smc_stack.storage.folder import opened

    use_compile_cache()
    with opened(folder) as saved:
        tabular = daily.origin_of(saved.read, str(folder))[0].target is not None
        run = daily.reopen(
            saved.read, str(folder), configs.load(config, tabular=tabular) if config else None
        )
        origin = run.origin
        run.origin = replace(
            origin,
            covariates=_remembered(covariates) or origin.covariates,
            horizon=origin.horizon if horizon is None else horizon,
            report=origin.report if report is None else report,
        )
        if not (source := file or origin.file) and not origin.ticker:
            raise InputError(
                "The run has no source to read again. Give the file: smc-stack update DIR FILE."
            )
        if tabular:
            options = Options(**{**origin.options, "end": None, **reading})
            count = daily.extend_stream(
                run, *read_stream(source, origin.target, run.stack._engine.classes, options), append
            )
        else:
            series = daily.read_again(run, source, reading)
            say(f"Read {source or origin.ticker}: {series.decided}")
            count = daily.extend(run, series, append)
        if not count:
            print("No new rows: the run is up to date, and nothing was changed.")
            return
        files, summary = daily.files_of(run)
        saved.commit(files)
    print_summary(summary)
    say(f"Added {count:,} row(s) to {folder}")


@with_reader_flags()
def panel(
    reading: dict[str, Any],
    out: Annotated[Path, flag("--out", "DIR", "The folder for the runs and summary.csv.")],
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE]...", help="Single, wide or long files.", show_default=False),
    ] = None,
    ticker: Annotated[
        list[str] | None,
        flag("--ticker", "SYMBOL", "Yahoo tickers: repeat it, or separate by commas."),
    ] = None,
    symbol_column: Annotated[
        str | None, flag("--symbol-column", "NAME", "The column of symbols in a long file.")
    ] = None,
    config: flags.Config = None,
    combiner: flags.Combiner = None,
    seed: flags.Seed = None,
    warmup: flags.Warmup = None,
    horizon: flags.Horizon = None,
    workers: Annotated[
        int | None, flag("--workers", "N", "Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, flag("--scheduler", "ADDRESS", "Run on this Dask scheduler instead.")
    ] = None,
    overwrite: Annotated[bool, flag("--overwrite", None, "Start every run again.")] = False,
    report: Annotated[
        bool,
        flag(
            "--report/--no-report", None, "Whether to write a report.html for each.  [default: no]"
        ),
    ] = False,
) -> None:
    """Start or update a run for each of many series. Exit status 1 means that some failed."""
    from smc_stack import config as configs
    from smc_stack.io.options import Options
    from smc_stack.runs.daily import Origin
    from smc_stack.runs.panel import run_panel
    from smc_stack.runs.universe import members

    settings = configs.load(config, seed=seed, warmup=warmup, combiner=combiner)
    tickers = [name.strip() for group in ticker or [] for name in group.split(",") if name.strip()]
    found = members(files or [], tickers, Options(**reading), symbol_column)
    with progress(f"Running {len(found)} series", len(found)) as advance:

        def on_done(symbol: str, row: dict[str, Any]) -> None:
            advance(1)
            if row["message"]:
                say(
                    f"{'Error' if row['status'] == 'failed' else 'Warning'}: {symbol}: "
                    f"{row['message']}"
                )

        origin = Origin("", options=reading, horizon=horizon, report=report)
        table = run_panel(found, out, settings, origin, workers, scheduler, overwrite, on_done)
    numbers = ["log_score", "volatility", "q01", "es025"]
    rows = [
        [
            symbol,
            row["status"],
            *(
                [""] * 5
                if row["status"] == "failed"
                else [row["last"], *map(wording.number, row[numbers])]
            ),
        ]
        for symbol, row in table.iterrows()
    ]
    print_table(["symbol", "status", "last", "log score", "next volatility", "q01", "es025"], rows)
    say(f"Wrote {out / 'summary.csv'}")
    raise typer.Exit(int((table["status"] == "failed").any()))
