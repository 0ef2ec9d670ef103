"""`walk_forward`, which gives many series' forecasts from every date as one table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smc_stack import config as configs
from smc_stack.aliases import FilePath, TableSource
from smc_stack.arrays import nans
from smc_stack.containers import not_in, without_repeats
from smc_stack.errors import InputError, check_flag
from smc_stack.experts.pretrained import warn_of_slow_walk
from smc_stack.notices import collected, pass_on, warn
from smc_stack.progress import progress_bar
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.batch import check_config, run_jobs, series_requests
from smc_stack.runs.many.jobs import ONE_JOB, Done, Job
from smc_stack.runs.many.universe import folder_name, members, reading_keys
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.runs.single.run import unlearned
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.runs.single.settings import continued_stack
from smc_stack.saved import source
from smc_stack.saved.folder import STATE, opened
from smc_stack.stack.walk import Walk, checked_horizons, of_stack, walked, warn_of_heavy_tails

_ONLY_OF_PANEL = {"sources", "out", "horizon", "position", "report", "overwrite", "revise"}


def walk_forward(
    data: TableSource | Sequence[TableSource] = (),
    horizons: int | Iterable[int] = 1,
    *,
    tickers: Sequence[str] = (),
    config: FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    symbol_column: str | None = None,
    levels: float | Sequence[float] = (),
    bars: bool = True,
    bank: str | None = None,
    covariates: TableSource | None = None,
    announcements: TableSource | None = None,
    splits: TableSource | None = None,
    earnings: bool | None = None,
    drift: bool = True,
    **reading: Any,
) -> pd.DataFrame:
    """Forecast each series' total over the next rows, from every date. Nothing is written.

    Each series gets a stack of its own, as in `panel`, and the rows of `Stack.walk_forward`. One
    that cannot be forecast is left out, with a warning that names it.

    Parameters
    ----------
    data : str, path, pandas.DataFrame, or a list of them
        Prices or returns. Each holds one series, one in each column, or many under a column or an
        index level of symbols.
    horizons : int or list of int
        The numbers of rows in the totals.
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
    levels : float or list of float
        Further probabilities at which to give a quantile and a shortfall.
    bars : bool
        Whether to use any bars or realised variance in the data.
    bank : {"default", "lean", "instant"}, optional
        The built-in experts, as for `Stack`. `instant` is by far the quickest.
    covariates : path, pandas.DataFrame or pandas.Series, optional
        Dated columns that all the series share, as for `panel`.
    announcements, splits : path or table, optional
        Scheduled news and splits, as for `panel`.
    earnings : bool, optional
        Whether to take each symbol's dates of earnings from Yahoo as announcements too.
    drift : bool
        Whether the forecasts keep their estimated mean.
    **reading
        Any arguments of `read_returns`.

    Returns
    -------
    pandas.DataFrame
        Indexed by `origin`, `horizon` and `symbol`, with the columns of `Result.forecasts`. If the
        series' time zones differ, days keep their local dates, and times of day are in UTC.

    Examples
    --------
    >>> wide = pd.DataFrame({"A": ss.sp500(), "B": -ss.sp500()})
    >>> table = ss.walk_forward(wide, [5, 21], bank="instant", workers=1)
    >>> table["volatility"].xs(21, level="horizon").unstack().shape
    (1228, 2)
    """
    if misplaced := _ONLY_OF_PANEL & reading.keys():
        raise InputError(
            f"{min(misplaced)}= is for `panel`. Call walk_forward(data, horizons), which writes "
            "nothing and returns a table."
        )
    walk = Walk(checked_horizons(horizons), drift=check_flag("drift", drift))
    reading = reading_keys(reading)
    series = members(data, tickers, Options(**reading), symbol_column)
    request = Request(
        config=configs.load(config),
        reading=reading,
        covariates=covariates,
        announcements=announcements,
        splits=splits,
        earnings=earnings,
        bars=bars,
        bank=bank,
        levels=levels,
        workers=workers,
        scheduler=scheduler,
    )
    check_config(request.config)
    unread = {member.symbol: member.error for member in series if member.error}
    requests = series_requests(request, series, Monitor())
    jobs = [Job(asked, "", is_new=True) for asked in requests if asked.name not in unread]
    return _of_jobs(jobs, request, walk, unread)


def _folders_in(panel: Path) -> list[Path]:
    return sorted(file.parent for file in panel.glob(f"*/{STATE}"))


def _symbol_of(run: Path) -> str:
    with opened(run) as folder:
        return source.read(folder, str(run)).spec.name


def runs_in(panel: Path) -> dict[str, Path]:
    """Return the folder of each run in a panel's folder, by symbol."""
    return {_symbol_of(path): path for path in _folders_in(panel)}


def of_panel(panel: Path, request: Request, walk: Walk) -> pd.DataFrame:
    """Return the walks of the runs in a panel's folder."""
    jobs = []
    left_out = {}
    for path in _folders_in(panel):
        try:
            symbol = _symbol_of(path)
            if path.name != folder_name(symbol):
                raise InputError(f"It is a copy of the run of {symbol}, or has been renamed.")
            jobs.append(Job(replace(request, name=symbol), str(path), is_new=False))
        except InputError as error:
            left_out[path.name] = str(error)
    if not (jobs or left_out):
        raise InputError(f"The panel in {panel} holds no run.")
    return _of_jobs(jobs, request, walk, left_out)


def _work(walk: Walk, job: Job) -> Done:
    """Return one series' walk, with its warnings."""
    request = job.request
    with ONE_JOB, collected() as warned:
        if job.sent:
            saved = SavedRun.read(job.sent, request.name)
            walk = walk._replace(drift=saved.spec.drift if request.drift is None else request.drift)
            table = of_stack(continued_stack(request, saved), walk)
        else:
            empty, seen = unlearned(request)
            if walk.horizons[-1] > 1:
                warn_of_slow_walk(empty.spec.experts)
            table = walked(empty, seen, walk)
            warn_of_heavy_tails(table)
    return Done("walked", {}, warnings=without_repeats(warned), table=table)


def _of_jobs(
    jobs: Sequence[Job], request: Request, walk: Walk, left_out: dict[str, str]
) -> pd.DataFrame:
    """Return the jobs' walks as one table, and warn of every series that is `left_out` or fails.

    The numbers of a large universe take most of the memory, so they are never held twice.
    """
    indexes = {}
    columns: dict[str, bytearray] = {}
    n_rows = 0
    with progress_bar(f"Forecasting {len(jobs):,} series", len(jobs)) as advance:
        for job, done in run_jobs(jobs, request, Monitor(), work=partial(_work, walk)):
            symbol = job.request.name
            advance(1)
            if isinstance(done, InputError):
                left_out[symbol] = str(done)
                continue
            pass_on(symbol, done.warnings)
            indexes[symbol] = pd.DataFrame(index=done.table.index)
            # The runs of a panel may have different levels, and are NaN at each other's.
            for name in not_in(done.table, columns):
                columns[name] = bytearray(nans(n_rows).tobytes())
            for name, column in done.table.reindex(columns=list(columns)).items():
                columns[name] += column.to_numpy().tobytes()
            n_rows += len(done.table)
    if not indexes:
        symbol = min(left_out)
        raise InputError(f"No series can be forecast. {symbol}: {left_out[symbol]}")
    for symbol, why in sorted(left_out.items()):
        warn("series_left_out", f"{symbol} is left out. {why}", symbol)
    index, order = _sorted_index(indexes)
    sorted_columns = {name: np.frombuffer(columns.pop(name))[order] for name in list(columns)}
    return pd.DataFrame(sorted_columns, index, copy=False)


def _sorted_index(tables: dict[str, pd.DataFrame]) -> tuple[pd.MultiIndex, np.ndarray]:
    """Return the tables' rows by origin, horizon and symbol, and where each was among them all."""
    origins = [table.index.levels[0] for table in tables.values()]
    zones = {str(getattr(times, "tz", None)) for times in origins}
    if len(zones) > 1 and all(getattr(times, "is_normalized", False) for times in origins):
        # In UTC, a day in Tokyo would seem to be known on the day before.
        tables = {symbol: table.tz_localize(None, level=0) for symbol, table in tables.items()}
    elif len({(times.dtype.kind, getattr(times, "tz", None) is None) for times in origins}) > 1:
        raise InputError(
            "The series' times cannot be put in one order, since only some have dates or a time "
            "zone. Give them all the same kind."
        )
    index = pd.concat(tables, names=["symbol"]).index
    index = index.reorder_levels(["origin", "horizon", "symbol"])
    # pandas' own sort takes three times the memory.
    ranks = [
        level.argsort().argsort().astype(codes.dtype)[codes]
        for level, codes in zip(index.levels, index.codes, strict=True)
    ]
    order = np.lexsort(ranks[::-1])
    levels = [level.sort_values() for level in index.levels]
    return pd.MultiIndex(levels, [rank[order] for rank in ranks], names=index.names), order
