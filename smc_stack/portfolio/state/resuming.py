"""How a portfolio goes on from an earlier state, which is packed alike if live or saved.

If any input of an earlier day has changed, such as a weight, a late price or the list of assets,
the dependence experts take all the days again. No asset's own stack does.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from hashlib import sha256
from typing import Any

import numpy as np
from jax.tree_util import tree_leaves, tree_structure, tree_unflatten

from smc_stack.aliases import JSON
from smc_stack.arrays import nans
from smc_stack.combiners.catalogue import recipe_of
from smc_stack.named_arrays import under
from smc_stack.portfolio.dependence.correlations import MovingCorrelation
from smc_stack.portfolio.inputs.book import Book
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.inputs.panel import SUMMARY_WIDTH, AssetForecasts
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.portfolio.state.learning import DependenceStack
from smc_stack.reading.holdings.amounts import HoldingsTable
from smc_stack.saved.portfolio import SavedPortfolio
from smc_stack.saved.tables import to_json
from smc_stack.saved.times import pack_times

_PREFIXES = "progress/", "held/"  # of the saved arrays of a portfolio's `state` and `held_state`


def _settings_of(stack: DependenceStack) -> JSON:
    """Return the dependence settings as plain data, with None for any user-written part."""
    return {
        "seed": stack.seed,
        "levels": list(stack.levels),
        "combiner": recipe_of(stack.runner.combiner),
        "experts": {
            name: asdict(expert) if type(expert) is MovingCorrelation else None
            for name, expert in stack.experts.items()
        },
    }


def _digest(inputs: list[object]) -> str:
    parts = (part if isinstance(part, bytes) else to_json(part) for part in inputs)
    return sha256(b"".join(parts)).hexdigest()


def packed(data: PortfolioData, digest: Callable[[list[object]], Any] = _digest) -> SavedPortfolio:
    """Return a portfolio's settings, holdings and dependence state in the form that is saved.

    An update in memory serialises nothing, so its `digest` is `list`, which keeps the inputs whole.
    """
    arrays = {
        f"{prefix}{position}": leaf
        for prefix, state in zip(_PREFIXES, (data.state, data.held_state), strict=True)
        for position, leaf in enumerate(tree_leaves(state))
    }
    table = data.holdings.table
    about_holdings = table._asdict() if table else {"currencies": data.holdings.earlier_currencies}
    about_holdings.pop("description", None)
    days = data.panel.n_days
    # The states of a user's code can be neither saved nor shared.
    is_built_in = recipe_of(data.stack.runner.combiner) and not data.stack.has_users_expert
    return SavedPortfolio(
        symbols=data.panel.symbols,
        left_out=dict(data.left_out),
        settings=_settings_of(data.stack),
        inputs=digest(_book_inputs(data, days)),
        holdings=about_holdings.pop("amounts", None),
        arrays=arrays if is_built_in else {},
        market_inputs=digest(_market_inputs(data, days)),
        about_holdings=about_holdings,
        remembered=data.remembered,
        has_average=False,
    )


def saved_holdings(saved: SavedPortfolio) -> Holdings:
    """Return the holdings of a saved portfolio."""
    table = None
    if saved.holdings is not None:
        table = HoldingsTable(saved.holdings, **saved.about_holdings)
    return Holdings(
        table,
        base=saved.remembered.get("base_currency"),
        earlier_currencies=saved.about_holdings.get("currencies", {}),
        fixed_prices=saved.remembered.get("fixed_prices", {}),
    )


def resumed(
    data: PortfolioData, saved: SavedPortfolio, average: AssetForecasts | None
) -> PortfolioData:
    """Return the data after all the days, going on from a saved portfolio where that is valid.

    A portfolio of version 1.1 is converted, and needs any forecasts of its assets' `average` that
    were saved with it.
    """
    settings = _settings_of(data.stack)
    is_alike = saved.settings == settings or saved.settings == json.loads(to_json(settings))
    if not (saved.arrays and is_alike):
        return data.after_all_days()
    digest = _digest if isinstance(saved.inputs, str) else list
    structure = tree_structure(data.learner().start())
    leaves = [under(prefix, saved.arrays).values() for prefix in _PREFIXES]
    states = [tree_unflatten(structure, arrays) for arrays in leaves if arrays]
    stored = states[0]
    days = len(stored.weights)
    if saved.has_average and saved.inputs == digest(_version_1_1_inputs(data, days, average)):
        converted = data.after_all_days(stored)
        converted.book_state.forecasts[:days] = stored.forecasts
        return converted
    runs_twice = data.book.focus is not None
    if runs_twice == (len(states) > 1) and saved.inputs == digest(_book_inputs(data, days)):
        return data.after_all_days(*states)
    is_valid = runs_twice and saved.market_inputs == digest(_market_inputs(data, days))
    return data.after_all_days(stored if is_valid else None)


def _market_inputs(
    data: PortfolioData, days: int, labels: Sequence[object] = (), *more: np.ndarray
) -> list[object]:
    """Return the assets' inputs of the first days, with any further labels and daily tables."""
    panel = data.panel
    tables = panel.y, panel.pit, panel.log_score, *more
    return [
        [panel.symbols, panel.return_type],
        *labels,
        pack_times(panel.time)[0][:days].tobytes(),
        # NaN has many bit patterns.
        *(np.nan_to_num(table[:days], nan=-1e30).tobytes() for table in tables),
    ]


def _book_inputs(data: PortfolioData, days: int) -> list[object]:
    """Return the inputs of the first days, the holdings among them."""
    book = data.book
    labels = [data.learner(book.focus).assets.tolist(), book.symbols], _powers(book)
    return _market_inputs(data, days, labels, book.weights, data.panel.gains)


def _version_1_1_inputs(
    data: PortfolioData, days: int, average: AssetForecasts | None
) -> list[object]:
    """Return the inputs that version 1.1 hashed, which include its forecasts of the average."""
    tables = [data.book.weights]
    if average:
        summaries = nans((data.panel.n_days, SUMMARY_WIDTH), np.float32)
        summaries[data.panel.time.get_indexer(average.time)] = average.summaries[:-1]
        tables.append(summaries)
    return _market_inputs(data, days, [_powers(data.book)], *tables)


def _powers(book: Book) -> bytes:
    return b"" if book.powers is None else book.powers.tobytes()
