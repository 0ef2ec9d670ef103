"""Training of the pretrained expert's weights on a folder of price files, and their validation."""

from collections.abc import Callable, Sequence
from os import fspath
from pathlib import Path
from typing import NamedTuple
from warnings import catch_warnings
from zlib import crc32

import numpy as np
import pandas as pd

from smc_stack.arrays import nans, take_rows
from smc_stack.compute import derive_seed, thread_map
from smc_stack.errors import InputError, StackWarning, check_count, check_seed
from smc_stack.market.schedule import is_daily
from smc_stack.measures import BAR, REALISED, TILT, VOLUME
from smc_stack.pretrained import training
from smc_stack.pretrained.features import MeasuredRows
from smc_stack.pretrained.training import Examples, examples_of, with_gaps
from smc_stack.pretrained.weights import WeightSets, shipped
from smc_stack.reading.prices.measured import measures_of, sources_of
from smc_stack.reading.prices.returns import checked, interpret
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.universe import Member, members
from smc_stack.series import date_of, days_of

_FEWEST_ROWS = 20_000  # for one set of weights
_FEWEST_IN_SERIES = 100
_HELD_OUT = 10  # one series in so many
_MARGIN = 7  # days before a cut-off that are not used, since a next row's date is only inferred


class TrainingSeries(NamedTuple):
    """One series of the training data."""

    symbol: str
    group: str
    """The subfolder that its file lies in."""
    rows: MeasuredRows


def _rows_of(member: Member, options: Options) -> MeasuredRows:
    """Return a series' returns, measures and dates, or refuse one that cannot be trained on."""
    if member.table is None:
        raise InputError(member.error or "It has no data.")
    reading = checked(interpret(member.table, options))
    y = reading.returns
    if y.count() < _FEWEST_IN_SERIES or not is_daily(y.index):
        raise InputError(
            f"Training takes daily series with dates, of {_FEWEST_IN_SERIES} rows or more."
        )
    offered = measures_of(reading, sources_of(reading), y.to_numpy())
    if REALISED in offered:
        offered.setdefault(BAR, offered[REALISED])
    measures = [offered.get(name, nans(len(y))) for name in (BAR, TILT, VOLUME)]
    return take_rows(MeasuredRows(y.to_numpy(), days_of(y.index), *measures), y.notna())


def read_folder(
    folder: Path, options: Options, tell: Callable[[str], None]
) -> list[TrainingSeries]:
    """Return every series in a folder's files and its subfolders', and `tell` of any left out."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one that holds price files.")
    corpus = []
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        parts = path.relative_to(folder).parts
        group = parts[0] if len(parts) > 1 else ""
        if any(part.startswith(".") for part in parts):
            continue
        # A forecast of the series would warn of its oddities. Here, robust densities absorb them.
        with catch_warnings(action="ignore", category=StackWarning):
            for member in members(fspath(path), (), options, None):
                try:
                    corpus.append(TrainingSeries(member.symbol, group, _rows_of(member, options)))
                except InputError as error:
                    tell(f"Left out {member.symbol} ({path}): {error}")
    return corpus


def held_out_symbols(symbols: Sequence[str]) -> set[str]:
    """Return the symbols that only validate: those whose CRC-32 is a multiple of ten.

    If that leaves none to validate on or none to train on, it is the first of several.
    """
    chosen = {symbol for symbol in symbols if crc32(symbol.encode()) % _HELD_OUT == 0}
    return chosen if 0 < len(chosen) < len(set(symbols)) else set(sorted(set(symbols))[:-1][:1])


def _cutoffs(dates: Sequence[str], days: np.ndarray) -> list[float]:
    """Return these dates in days since 1970; by default every fifth year's start, and the end."""
    try:
        stated = sorted({float(np.datetime64(date, "D").astype(int)) for date in dates})
    except ValueError:
        raise InputError(
            f"A cut-off must be a date such as 2020-01-01, not {list(dates)}."
        ) from None
    years = np.arange(-20, 130, 5).astype("M8[Y]").astype("M8[D]").astype(float)  # from 1950
    wanted = stated or [*years[years < days.max() - 365], days.max() + 1 + _MARGIN]
    counts = {day: int(np.sum(days < day - _MARGIN)) for day in wanted}
    needed = wanted[0 if stated else -1]
    if counts[needed] < _FEWEST_ROWS:
        raise InputError(
            f"There are {counts[needed]:,} rows to train on before {date_of(needed)}, and a set of "
            f"weights needs {_FEWEST_ROWS:,}. Give more series, or a later cut-off."
        )
    return [day for day in wanted if counts[day] >= _FEWEST_ROWS]


def _chances(groups: np.ndarray, days: np.ndarray, cutoff: float) -> np.ndarray:
    """Return how often each row is drawn. A group counts as the square root of its rows."""
    is_used = days < cutoff - _MARGIN
    counts = np.bincount(groups, is_used).clip(1)
    return is_used / np.sqrt(counts)[groups]


def _examples(corpus: Sequence[TrainingSeries], seed: int) -> tuple[Examples, np.ndarray]:
    """Return the examples to train on, with gaps put in, and the number of each one's group."""
    parts = []
    for series in corpus:
        random = np.random.default_rng(derive_seed(seed, series.symbol))
        parts.append(examples_of(with_gaps(series.rows, random)))
    groups, _ = pd.factorize(np.array([series.group for series in corpus]))
    return Examples.joined(parts), groups.repeat([len(part.day) for part in parts])


def trained(
    corpus: Sequence[TrainingSeries],
    dates: Sequence[str],
    seed: int,
    steps: int,
    tell: Callable[[str], None],
) -> tuple[WeightSets, list[tuple[str, int, int, float, float]]]:
    """Return a set of weights for each cut-off, and how each does on unseen data.

    That is its date, the numbers of rows that it was trained and validated on, and its `_gains`.
    """
    check_seed(seed)
    check_count("steps", steps, 100)
    if not corpus:
        raise InputError("There is no series to train on.")
    held_out = held_out_symbols([series.symbol for series in corpus])
    used = [series for series in corpus if series.symbol not in held_out]
    unseen = [examples_of(series.rows) for series in corpus if series.symbol in held_out]
    examples, groups = _examples(used, seed)
    cutoffs = _cutoffs(dates, examples.day)
    tell(f"Training on {len(used):,} series, and validating on {len(unseen):,} others ...")

    def fit(cutoff: float) -> dict[str, np.ndarray]:
        chances = _chances(groups, examples.day, cutoff)
        settings = examples, chances, cutoff - _MARGIN, derive_seed(seed, date_of(cutoff)), steps
        next_row = training.fit(training.NEXT_ROW, *settings)
        return next_row | training.fit(training.LATER_ROWS, *settings)

    sets = thread_map(fit, cutoffs)
    others = Examples.joined([examples.take(slice(0)), *unseen])
    validation = []
    for cutoff, end, weights in zip(cutoffs, [*cutoffs[1:], np.inf], sets, strict=True):
        later = others.take((others.day >= cutoff) & (others.day < end))
        n_trained = int(np.sum(examples.day < cutoff - _MARGIN))
        gains = _gains(weights, later, cutoff)
        validation.append((date_of(cutoff), n_trained, len(later.day), *gains))
    return WeightSets.of(cutoffs, sets), validation


def _gains(weights: dict[str, np.ndarray], later: Examples, cutoff: float) -> tuple[float, float]:
    """Return a set's mean lead on later rows over no training, and over the shipped weights."""
    sets = shipped()
    newest = sum(sets.cutoffs <= cutoff) - 1

    def lead_over(position: int) -> float:
        if not len(later.day):
            return np.nan
        rival = sets.at(position, np.float32)
        return np.mean(training.log_scores(weights, later) - training.log_scores(rival, later))

    return lead_over(-1), lead_over(newest) if newest >= 0 else np.nan
