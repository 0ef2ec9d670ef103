"""The promises that a stack relies on, tested on a user's expert."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.forecast.curves import KNOTS, tabulate
from smc_stack.series import one_column
from smc_stack.stack.core import Stack
from smc_stack.stack.covariates import Wish


def _example(expert: Any, rows: int) -> tuple[np.ndarray, pd.DataFrame | None]:
    random, wish = np.random.default_rng(0), Wish.of(expert)
    names = ["0", "1"] if wish.columns is None else [str(name) for name in wish.names]
    x = pd.DataFrame(random.uniform(0.5, 1.5, (rows, len(names))), columns=names) if names else None
    classes = getattr(expert, "classes", None)
    return (random.normal(size=rows) if classes is None else random.choice(list(classes), rows)), x


def check_expert(expert: Any, y: Any = None, x: Any = None, *, warmup: int = 30) -> list[str]:
    """Test an expert on `y` and `x`, or on made-up data, and return the checks that it passed.

    The first that fails raises `InputError`.

    >>> ss.check_expert(ss.experts.Linear())
    ['normalised densities', 'no look-ahead', 'pieces equal whole', 'save and load']
    """
    y, x = _example(expert, warmup + 40) if y is None else (one_column(y)[0], x)
    if len(y) < warmup + 10:
        raise InputError(f"A check needs at least {warmup + 10} rows: the warm-up and ten more.")
    cut = (warmup + len(y)) // 2

    def feed(stack: Stack | None, values: np.ndarray, *spans: slice) -> Stack:
        stack = stack or Stack({"expert": expert}, "equal", warmup=warmup)
        for span in spans:
            stack.update(values[span], None if x is None else x[span])
        return stack

    def same(first: Stack, second: Stack, rows: int | None = None) -> bool:
        tables = [
            s.history.forecasts.drop(columns=["observed", "predicted", "pit"], errors="ignore")[
                :rows
            ]
            for s in (first, second)
        ]
        return bool(np.allclose(tables[0], tables[1], rtol=1e-9, atol=0, equal_nan=True))

    def require(holds: bool, check: str, otherwise: str) -> str:
        if not holds:
            raise InputError(f"{type(expert).__name__} fails the check '{check}': {otherwise}.")
        return check

    whole = feed(None, y, slice(None))
    require(not whole._engine.progress.failures, "finite scores", "its density became NaN or zero")
    blocks = [block for piece in whole._engine.history.pending for block in piece.blocks if block]
    if whole._engine.classes is None:
        error = max(tabulate(block.densities, 2 * KNOTS).missing.max() for block in blocks)
    else:
        error = (whole.history.forecasts.iloc[:, 2:].sum(axis=1) - 1).abs().max()
    passed = [
        require(
            error < 0.005,
            "normalised densities",
            f"the total probability misses one by {error:.1%}",
        )
    ]

    changed = np.concatenate([y[:cut], np.roll(y[cut:], 1)])
    holds = same(whole, feed(None, changed, slice(None)), cut - warmup + 1)
    passed.append(
        require(
            holds,
            "no look-ahead",
            "changing later data changed an earlier forecast; keep all that it learns in its "
            "state, and draw only from its key",
        )
    )

    pieces = feed(None, y, slice(3), slice(3, cut - 1), slice(cut - 1, cut))
    with tempfile.TemporaryDirectory() as folder:
        pieces.save(folder)
        loaded = Stack.load(folder, {"expert": expert})
    rest = slice(cut, None)
    passed.append(
        require(
            same(whole, feed(pieces, y, rest)),
            "pieces equal whole",
            "its forecasts depend on how the data are cut",
        )
    )
    passed.append(
        require(
            same(whole, feed(loaded, y, rest)),
            "save and load",
            "it forecasts differently after loading; keep everything in its state",
        )
    )
    return passed
