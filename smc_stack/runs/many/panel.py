"""A run folder for each of many series, and a table of them all."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from csv import DictReader
from io import StringIO
from math import nan
from pathlib import Path
from secrets import token_hex
from typing import Any

import pandas as pd

from smc_stack import config as configs
from smc_stack.aliases import JSON, FilePath, TableSource
from smc_stack.containers import without_repeats
from smc_stack.errors import InputError
from smc_stack.named_arrays import prefixed
from smc_stack.notices import Notice, of_severity, pass_on, texts
from smc_stack.predictive.levels import RISK_COLUMNS
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.batch import Finished, check_config, run_jobs, series_requests
from smc_stack.runs.many.jobs import Done, Job, folder_of, stored
from smc_stack.runs.many.universe import Member, folder_name, members, reading_keys
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.saved.contents import Overlay
from smc_stack.saved.folder import (
    PANEL,
    STATE,
    WALK_FORWARD,
    Folder,
    check_output_folder,
    holds_run,
    opened,
)
from smc_stack.saved.published import PUBLISHED, check_kept
from smc_stack.saved.tables import csv_bytes, to_csv
from smc_stack.stack.inputs import announcements as announced

_SUMMARY = "summary.csv"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_FIRST_COLUMNS = [
    "status",
    "folder",
    "scored",
    "last",
    "log_score",
    *RISK_COLUMNS,
    "message",
    "measures",
    "annualised_volatility",
    "return_type",
]


def run_panel(
    series: Sequence[Member],
    out: Path,
    request: Request,
    monitor: Monitor,
    on_done: Callable[[str, Done], None],
) -> tuple[pd.DataFrame, list[Notice]]:
    """Start or continue each series, tell `on_done` of its result, and write summary.csv.

    Returns that table, and all the series' alerts.
    """
    check_config(request.config)
    _claim(out, request.overwrite)
    results = {}
    for job, result in _finished_jobs(series, out, request, monitor):
        symbol = job.request.name
        results[symbol] = done = _stored(job, result)
        on_done(symbol, done)
    behind = dict(_behind(results))
    rows = {}
    all_alerts = []
    for member in series:
        symbol = member.symbol
        done = results[symbol]
        alerts = of_severity("alert", done.standing) + behind.get(symbol, [])
        rows[symbol] = _row(symbol, done, alerts)
        all_alerts += [alert.of_series(symbol) for alert in alerts]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="symbol")).astype({"scored": "Int64"})
    table = table[sorted(table, key=lambda name: (name == "alerts", name == "announcements"))]
    _write_summary(out, table)
    return table, all_alerts


def _claim(out: Path, overwrite: bool) -> None:
    """Mark a folder as a panel's, unless it holds something else."""
    if not (out / PANEL).exists():
        if not overwrite and (out / _SUMMARY).exists() and any(out.glob(f"*/{STATE}")):
            raise InputError(
                f"The hidden file {PANEL} is missing from {out}. Put an empty file of that name "
                "there to continue the panel."
            )
        check_output_folder(out, overwrite)
    with opened(out, create=True):
        (out / PANEL).touch()


def _finished_jobs(
    series: Sequence[Member], out: Path, request: Request, monitor: Monitor
) -> Iterator[Finished]:
    """Continue each series that has a run under `out`, and start each of the others."""
    jobs = []
    for member, series_request in zip(
        series, series_requests(request, series, monitor), strict=True
    ):
        path = folder_of(out, member.symbol)
        job = Job(series_request, str(path), is_new=request.overwrite or not holds_run(path))
        try:
            if member.error:
                raise InputError(member.error)
            if job.is_new:
                check_output_folder(path, request.overwrite)
            else:
                check_kept(Folder(path), job.folder)
        except InputError as error:
            yield job, error
            continue
        if request.report:
            with suppress(OSError):  # the series' own commit will report it
                job = job._replace(published=Overlay({PUBLISHED: Folder(path).read(PUBLISHED)}))
        jobs.append(job)
    # By a file with a random name, a worker can tell that it sees this very folder.
    sign = out.absolute() / f"{PANEL}-{token_hex(8)}"
    sign.touch()
    try:
        yield from run_jobs(jobs, request, monitor, str(sign))
    finally:
        sign.unlink(missing_ok=True)


def _stored(job: Job, result: Done | InputError) -> Done:
    """Write any changes that a worker sent back, and return the series' result without them."""
    try:
        if isinstance(result, InputError):
            raise result
        return stored(job, result)
    except InputError as error:
        return Done("failed", {}, warnings=[Notice.warning("series_failed", str(error))])


def _behind(results: Mapping[str, Done]) -> Iterator[tuple[str, list[Notice]]]:
    """Yield each series that lacks a date which most of the others have reached, with an alert."""
    lasts = {symbol: done.summary.get("last") or "" for symbol, done in results.items()}
    last_days = {symbol: last[:10] for symbol, last in lasts.items() if _DATE.match(last)}
    ordered = sorted(last_days.values())
    for symbol, day in last_days.items():
        # A share is not behind on a Sunday, nor a monthly series in the middle of a month.
        due = (results[symbol].summary.get("next_time") or day)[:10]
        ahead = ordered[max(bisect_right(ordered, day), bisect_left(ordered, due)) :]
        if 2 * len(ahead) >= len(ordered):
            text = (
                f"Its data end on {day}, but most of the other series reach {ahead[0]} or later. "
                "Unless its market was closed, add the missing rows and run it again."
            )
            yield symbol, [Notice.alert("series_behind", text)]


def _row(symbol: str, done: Done, alerts: list[Notice]) -> JSON:
    """Return a series' row of summary.csv."""
    summary = done.summary
    row = {name: summary.get(name, nan) for name in _FIRST_COLUMNS}
    row |= summary.get("next") or {}
    row |= prefixed("position_", summary.get("position", {}))
    if summary:
        row["measures"] = " ".join(summary.get("measures", []))
    if allowed_for := [notice.text for notice in done.standing if notice.code in announced.CODES]:
        row["announcements"] = " ".join(allowed_for)
    return dict(
        row,
        status=done.status,
        folder=folder_name(symbol),
        message=" ".join(texts(done.warnings)),
        alerts=" ".join(texts(alerts)),
    )


def _write_summary(out: Path, table: pd.DataFrame) -> None:
    """Write summary.csv, in which series that only earlier calls had keep their rows."""
    with opened(out, create=True) as folder:
        rows = _rows_in(to_csv(table, "symbol"))
        were_run = set(table["folder"])
        for row in _rows_in(folder.read(_SUMMARY) or b""):
            if row.get("folder") and row["folder"] not in were_run:
                rows.append(row | {"status": "not run"})
        names = without_repeats(name for row in rows for name in row if name)
        header = sorted(names, key=lambda name: name == "alerts")  # kept rows may add columns
        lines = [header, *(map(row.get, header) for row in rows)]
        folder.commit({_SUMMARY: csv_bytes(lines)}, remove=[WALK_FORWARD])


def _rows_in(content: bytes) -> list[dict[str, str]]:
    """Return the rows of a CSV file's content, each as text by column name."""
    return list(DictReader(StringIO(content.decode(errors="replace"))))


def panel(
    sources: TableSource | Sequence[TableSource] = (),
    *,
    out: FilePath,
    tickers: Sequence[str] = (),
    config: FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    symbol_column: str | None = None,
    horizon: int | None = None,
    levels: float | Sequence[float] = (),
    position: float | None = None,
    report: bool = False,
    overwrite: bool = False,
    revise: bool = False,
    bars: bool = True,
    bank: str | None = None,
    covariates: TableSource | None = None,
    announcements: TableSource | None = None,
    splits: TableSource | None = None,
    earnings: bool | None = None,
    drift: bool | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Start or update a run folder under `out` for each series, and return the summary table.

    A series that fails draws a warning and has the status "failed". The others finish.

    Parameters
    ----------
    sources : str, path, pandas.DataFrame, or a list of them
        Each holds one series, one in each column, or many under a column of symbols.
    out : str or path
        The folder for the runs and for summary.csv.
    tickers : list of str
        Further series, from Yahoo.
    config : str or path, optional
        A TOML config of each series' experts and combiner.
    workers : int, optional
        How many local processes to use. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead.
    symbol_column : str, optional
        The column of symbols in a long table, if it is not found by itself.
    horizon : int, optional
        Also forecast so many steps ahead.
    levels : float or list of float
        Further probabilities at which to give a quantile and a shortfall.
    position : float, optional
        An amount held in each series, for its losses in money.
    report : bool
        Whether to write a report.html for each.
    overwrite : bool
        Whether to start every run again.
    revise : bool
        Whether to accept a corrected past or a changed config.
    bars : bool
        Whether to use any bars or realised variance in the data.
    bank : {"default", "lean", "instant"}, optional
        The built-in experts, as for `Stack`. The last two are many times quicker.
    covariates : path, pandas.DataFrame or pandas.Series, optional
        Dated columns that all the series share. A bank gains the expert `covariates`, which learns
        what they add. A file is read again by later calls, and a table must be given again.
    announcements, splits : path or table, optional
        Scheduled news, in the columns `date` and perhaps `symbol` and `kind`; and splits, in
        `date`, `ratio` and perhaps `symbol`. A row without a symbol applies to every series.
    earnings : bool, optional
        Whether to take each symbol's dates of earnings from Yahoo as announcements too.
    drift : bool, optional
        Whether a horizon keeps its estimated mean. It does unless an earlier call said otherwise.
    **reading
        Any arguments of `read_returns`.

    Returns
    -------
    pandas.DataFrame
        A row for each series, with its status, its next forecast and any `alerts` about that.

    Examples
    --------
    >>> _ = Path("one.toml").write_text('combiner = "bma"\\n[experts.a]\\nmodel = "garch"')
    >>> wide = pd.DataFrame({"A": ss.sp500()[:100], "B": -ss.sp500()[:80]})
    >>> ss.panel(wide, out="universe", config="one.toml", workers=1)["scored"].tolist()
    [70, 50]
    """
    reading = reading_keys(reading)
    series = members(sources, tickers, Options(**reading), symbol_column)
    request = Request(
        config=configs.load(config),
        reading=reading,
        covariates=covariates,
        announcements=announcements,
        splits=splits,
        earnings=earnings,
        # An existing run keeps its experts, so the default need not match it.
        bars=None if bars and not revise else bars,
        revise=revise,
        bank=bank,
        levels=levels,
        horizon=horizon,
        drift=drift,
        position=position,
        report=report,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
    )
    table, _ = run_panel(
        series, Path(out), request, Monitor(), lambda symbol, done: pass_on(symbol, done.warnings)
    )
    return table
