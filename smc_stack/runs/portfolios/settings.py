"""The settings that a portfolio has after a request, given what earlier calls left."""

from collections.abc import Sequence
from dataclasses import replace

from smc_stack.aliases import JSON
from smc_stack.combiners.catalogue import as_combiner
from smc_stack.containers import without_none
from smc_stack.portfolio.dependence.correlations import MovingCorrelation, default_bank
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.state.learning import DependenceStack
from smc_stack.portfolio.state.resuming import saved_holdings
from smc_stack.reading.holdings.positions import read_holdings
from smc_stack.runs.many.universe import Member
from smc_stack.runs.portfolios.valuation_days import usual_calendar
from smc_stack.runs.single.request import Request, absolute, warn_of_kept
from smc_stack.saved.portfolio import SavedPortfolio

_REMEMBERED = (
    "seed",
    "warmup",
    "bank",
    "stated_calendar",
    "horizon",
    "position",
    "stress",
    "base_currency",
    "drift",
)
NO_PORTFOLIO = SavedPortfolio(
    symbols=[],
    left_out={},
    settings={},
    inputs="",
    holdings=None,
    arrays={},
    remembered={},
    has_average=False,
)
"""What a first call goes on from."""


def _return_type(request: Request, earlier: SavedPortfolio) -> str | None:
    return (earlier.remembered | request.reading).get("return_type")


def holdings_of(request: Request, earlier: SavedPortfolio, series: Sequence[Member]) -> Holdings:
    """Read a call's holdings."""
    table = None
    if request.weights is not None:
        table = read_holdings(
            request.weights,
            request.weights_column,
            in_units=_return_type(request, earlier) == "change",
            priced={*earlier.symbols, *(member.symbol for member in series)},
        )
    before = saved_holdings(earlier)
    return Holdings(table, request.base_currency or before.base, fixed_prices=before.fixed_prices)


def dependence_stack(request: Request, earlier: SavedPortfolio) -> DependenceStack:
    """Return the dependence experts and their combiner: this call's, or else the earlier ones."""
    kept = earlier.settings
    experts = request.dependence
    if experts is None and kept and all(kept["experts"].values()):
        experts = {name: MovingCorrelation(**keys) for name, keys in kept["experts"].items()}
    seed = request.stack_flags.get("seed", request.config.seed)
    return DependenceStack(
        experts=default_bank() if experts is None else experts,
        combiner=as_combiner(request.dependence_combiner or kept.get("combiner")),
        seed=kept["seed"] if kept and not request.revise else seed,
        levels=request.levels_with(kept.get("levels", ())),
    )


def remembered_flags(
    request: Request, earlier: SavedPortfolio, holdings: Holdings, series: Sequence[Member]
) -> JSON:
    """Return the flags of this call, with those of earlier calls filled in."""
    before = earlier.remembered
    flags = request.over(before, *_REMEMBERED)
    if request.stress is not None:  # only a file can be read again
        flags["stress"] = absolute(request.stress)
    if request.position is None and holdings.is_in_money:
        flags["position"] = None
    if before and not request.revise:
        flags |= _kept_flags(request, earlier)
    else:
        held = (member for member in series if holdings.holds(member.symbol))
        flags["calendar"] = (
            flags["stated_calendar"]
            or usual_calendar(held, request.reading)
            or before.get("calendar", "weekdays")
        )
        flags["is_converted"] = None  # only one of version 1.1 is, until it is revised
    return dict(
        flags, return_type=_return_type(request, earlier), fixed_prices=holdings.fixed_prices
    )


def _kept_flags(request: Request, earlier: SavedPortfolio) -> JSON:
    """Return the flags that change only in a revision, and warn of any that a call would change."""
    before = earlier.remembered
    in_force = {
        "seed": earlier.settings["seed"],
        "warmup": before.get("warmup") or (request.config.warmup if "warmup" in before else None),
        "stated_calendar": before["calendar"],
    }
    keys = ["bank", "calendar", "is_converted"]
    for key, kept in in_force.items():
        asked = getattr(request, key)
        if kept is not None and asked not in (None, kept):
            warn_of_kept("This call", "portfolio", key.removeprefix("stated_"), asked, kept)
            keys.append(key)
    return {key: before.get(key) for key in keys}


def assets_request(request: Request, flags: JSON) -> Request:
    """Return what is asked of every asset's run, given the portfolio's remembered flags."""
    return replace(
        request,
        reading=request.reading | without_none({"return_type": flags["return_type"]}),
        seed=flags["seed"],
        warmup=flags["warmup"],
        bank=request.bank or flags["bank"],
        weekdays_only=flags["calendar"] == "weekdays",
        levels=(),
        report=False,
        horizon=None,
        drift=None,
        position=None,
        weights=None,
        dependence=None,
        dependence_combiner=None,
        stated_calendar=None,
        base_currency=None,
        stress=None,
    )
