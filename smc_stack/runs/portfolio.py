"""Start or continue a portfolio's folder."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from smc_stack import config as configs
from smc_stack.combiners.catalogue import as_combiner
from smc_stack.errors import InputError, check_count, warn
from smc_stack.portfolio import outputs, resuming
from smc_stack.portfolio.core import Book, Portfolio, book_of
from smc_stack.portfolio.correlations import MovingCorrelation, default_bank
from smc_stack.portfolio.forecast import PortfolioForecast
from smc_stack.portfolio.holdings import Holdings
from smc_stack.portfolio.learning import Learner
from smc_stack.predictive.gains import checked_amount
from smc_stack.predictive.horizon import LONGEST_HORIZON
from smc_stack.predictive.levels import Extras, checked_levels
from smc_stack.reading.options import Options
from smc_stack.runs.assets import Assets, check_readable, check_symbols
from smc_stack.runs.batch import Batch
from smc_stack.runs.universe import Member, members, named_by_column, reading_keys
from smc_stack.runs.updating import replaced_forecasts
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.folder import check_free, holds_portfolio, opened
from smc_stack.saved.portfolio import SavedPortfolio
from smc_stack.saved.source import Origin
from smc_stack.saved.tables import to_json
from smc_stack.stack.outputs import with_horizon

_AGAIN = "Code is never saved, so pass it again as {}."


@dataclass
class Wishes:
    """What is asked of the portfolio as a whole."""

    learner: Learner
    weights: Any = None
    horizon: int | None = None
    position: float | None = None
    report: bool = False

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1, LONGEST_HORIZON)
        if self.position is not None:
            checked_amount(self.position)


class Outcome(NamedTuple):
    portfolio: Portfolio
    forecast: PortfolioForecast | None
    summary: dict[str, Any]


def config_for_assets(path: Any, **overrides: Any) -> configs.Config:
    return configs.load(path, extras=Extras(sketch=True), **overrides)


def write_portfolio(
    found: Sequence[Member],
    out: Path,
    batch: Batch,
    wishes: Wishes,
    on_done: Callable[[], None] = lambda: None,
) -> Outcome:
    """Every file under `out` changes, or none."""
    holdings, assets = Holdings.of(wishes.weights), Assets(out, batch.config)
    continues = holds_portfolio(out) and not batch.overwrite
    check_readable(found, batch.origin.options)
    if not continues:
        check_free(out, batch.overwrite)
    with ExitStack() as held:
        folder = held.enter_context(opened(out, create=True)) if continues else None
        saved = saved_portfolio.read(folder, str(out)) if folder else None
        known = saved.symbols if saved else []
        found = [named_by_column(member, {*known, *holdings.named}) for member in found]
        given = [member.symbol for member in found]
        absent = [symbol for symbol in known if symbol not in given]
        symbols = list(dict.fromkeys([*known, *given])) if absent else given
        check_symbols(symbols)
        holdings.check_symbols(symbols)
        if saved and saved.holdings is not None and wishes.weights is None:
            warn("No weights were given, so equal ones replace those that the portfolio had.")
        if batch.origin.options.get("return_type") != "change":  # then they are numbers of units
            holdings.warn_of_leverage()
        folder = folder or held.enter_context(opened(out, create=True))
        change = held.enter_context(folder.changing())
        if absent:
            warn(
                f"{len(absent)} of the portfolio's assets, first {absent[0]!r}, are not in this "
                "call's data, and stay without new prices. To drop them, pass --overwrite."
            )
        assets.run(found, batch, known, holdings, change, on_done)
        for symbol in set(known) - assets.margins.keys():
            assets.read(symbol)
        portfolio = _portfolio(assets, symbols, holdings, wishes.learner, saved, change)
        outcome, files = _files(portfolio, wishes)
        if batch.revise and not files["forecasts.csv"].startswith(
            folder.read("forecasts.csv") or b""
        ):
            files |= replaced_forecasts(folder)
        change(files, saved_portfolio.DERIVED)
        return outcome


def _portfolio(
    assets: Assets,
    symbols: Sequence[str],
    holdings: Holdings,
    learner: Learner,
    saved: SavedPortfolio | None,
    change: Callable[..., None] | None = None,
) -> Portfolio:
    left_out = {symbol: assets.left_out[symbol] for symbol in symbols if symbol in assets.left_out}
    if not assets.margins:
        symbol, why = next(iter(left_out.items()))
        raise InputError(f"No asset can be forecast. {symbol}: {why}")
    margins = assets.on_one_calendar([s for s in symbols if s in assets.margins], change)
    progress = resuming.caught_up(saved, learner, margins, holdings)
    return Portfolio(Book(margins, holdings, learner, progress, left_out, assets.engine_of))


def _files(portfolio: Portfolio, wishes: Wishes) -> tuple[Outcome, dict[str, bytes]]:
    notes, ahead = list[str](), None
    forecast = outputs.next_forecast(portfolio, notes)
    files, summary = (
        outputs.tables(portfolio, forecast),
        outputs.summarise(portfolio, forecast, notes),
    )
    if forecast and wishes.position:
        summary["position"] = {"amount": wishes.position, **forecast.losses(wishes.position)}
    if forecast and wishes.horizon:
        ahead = portfolio.predict_horizon(wishes.horizon)
        files["horizon.csv"] = with_horizon(summary, ahead)
        if wishes.position:
            summary["horizon"]["position"] = ahead.losses(wishes.position).to_dict()
    if wishes.report:
        from smc_stack.report.portfolio import render  # Matplotlib is slow to import

        files["report.html"] = render(portfolio, forecast, summary, ahead).encode()
    files |= saved_portfolio.write(resuming.packed(book_of(portfolio)))
    return Outcome(portfolio, forecast, summary), files | {"summary.json": to_json(summary)}


def run_portfolio(
    sources: Any = (),
    weights: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    tickers: Sequence[str] = (),
    config: str | os.PathLike[str] | None = None,
    dependence: Mapping[str, Any] | None = None,
    combiner: Any = None,
    seed: int | None = None,
    warmup: int | None = None,
    levels: Any = (),
    workers: int | None = None,
    scheduler: str | None = None,
    symbol_column: str | None = None,
    horizon: int | None = None,
    report: bool = False,
    overwrite: bool = False,
    revise: bool = False,
    bars: bool = True,
    **reading: Any,
) -> Portfolio:
    """Forecast many assets jointly, and their weighted sum.

    sources: a DataFrame of prices or decimal returns with a column an asset, or anything else
        that `panel` reads. Further keywords are those of `read_returns`.
    weights: by symbol, as a dict, a Series or a file; or a DataFrame with a row for each date,
        which holds from the day after. By default the listed assets have equal weights.
    out: a folder to write, or to continue.
    config: the experts and the combiner of each asset's own stack.
    dependence, combiner: the dependence experts by name, and the rule that weighs them.

    >>> _ = Path("one.toml").write_text('combiner = "bma"\\n[experts.a]\\nmodel = "garch"')
    >>> wide = pd.DataFrame({"A": ss.sp500(), "B": ss.sp500() + ss.sp500().shift()})[1:101]
    >>> len(ss.run_portfolio(wide, {"A": 0.6, "B": 0.4}, config="one.toml", workers=1).forecasts)
    70
    """
    if report and out is None:
        raise InputError("A report needs a folder. Give out=.")
    reading, settings = reading_keys(reading), config_for_assets(config, seed=seed, warmup=warmup)
    experts = default_bank() if dependence is None else dependence
    learner = Learner(experts, as_combiner(combiner), settings.seed, checked_levels(levels))
    found = members(sources, tickers, Options(**reading), symbol_column)
    origin = Origin("", options=reading, report=False, bars=bars)
    batch = Batch(settings, origin, workers, scheduler, overwrite, revise)
    wishes = Wishes(learner, weights, horizon, report=report)
    if out is not None:
        return write_portfolio(found, Path(out), batch, wishes).portfolio
    with tempfile.TemporaryDirectory() as scratch:
        return write_portfolio(found, Path(scratch), batch, replace(wishes, horizon=None)).portfolio


def load_portfolio(
    folder: str | os.PathLike[str],
    *,
    config: str | os.PathLike[str] | None = None,
    dependence: Mapping[str, Any] | None = None,
    combiner: Any = None,
) -> Portfolio:
    """Open a portfolio's folder. No filter runs, and nothing is written.

    Other `dependence` experts or another `combiner` take the saved days again. A `config` is
    needed only for horizons, if the assets' stacks have your own code.

    >>> ss.load_portfolio("book", combiner="bma").symbols
    ['A', 'B']
    """
    with opened(folder, of_portfolio=True) as held:
        saved = saved_portfolio.read(held, str(folder))
        assets = Assets(
            Path(folder), configs.load(config) if config else None, left_out=saved.left_out
        )
        for symbol in saved.symbols:
            assets.read(symbol)
    settings = saved.settings
    if dependence is None:
        if own := [name for name, keys in settings["experts"].items() if not keys]:
            raise InputError(f"The expert {own[0]!r} is your own. {_AGAIN.format('dependence=')}")
        dependence = {name: MovingCorrelation(**keys) for name, keys in settings["experts"].items()}
    if combiner is None and settings["combiner"] is None:
        raise InputError(f"The portfolio's combiner is your own. {_AGAIN.format('combiner=')}")
    rule = as_combiner(settings["combiner"] if combiner is None else combiner)
    learner = Learner(dependence, rule, settings["seed"], tuple(settings["levels"]))
    symbols = [*saved.symbols, *saved.left_out]
    return _portfolio(assets, symbols, Holdings(saved.holdings), learner, saved)
