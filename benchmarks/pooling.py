"""Choose the form and the priors of `measured_egarch` on some series.

python benchmarks/pooling.py priors|forms|candidates [--measure realised] [--implied FILE] [FILE]...

Besides the files, it uses the S&P 500 and the NASDAQ of 1999-2016 that ship with `arch`. Report
on other series, with `run.py bars`.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500

import smc_stack as ss
from smc_stack.models.pooled import POOLED, pooled_prior
from smc_stack.stack.core import data_of

_ROUNDS = 3
_INFLATION = 1.3  # a few series understate how much others differ
_BORROWED = 4  # realised measures are scarce, so the bars' priors count as this many more series
Series = list[tuple[pd.Series, pd.DataFrame]]
_FORMS = {
    "as shipped": {},
    "a weight for each tail": {"innovations": "asymmetric_t"},
    "no volume": {"priors": {"volume": 0.0}},
    "no tilt": {"priors": {"tilt": 0.0}},
    "no response to the return's size": {"priors": {"size": 0.0}},
    "a constant mean": {"mean": "constant"},
    "volatility in the mean": {"mean": "ar1+volatility"},
}


def _series(options: argparse.Namespace) -> Series:
    sources = [*options.files]
    if options.measure == "bars":
        sources += [data.load()[first:][:2501] for data in (sp500, nasdaq) for first in (240, 1800)]
    return [ss.read_bars(source, covariates=options.implied) for source in sources]


def _filtered(model: Any, series: Series) -> Iterator[ss.Stack]:
    expert = ss.SMC(model)
    for returns, measures in series:
        stack = ss.Stack({"it": expert}, "equal", market=True)
        stack.update(returns, measures)
        yield stack


def _scores(stacks: list[ss.Stack]) -> str:
    scores = [stack.history.log_scores["it"] for stack in stacks]
    first, later = (np.mean([s[rows].mean() for s in scores]) for rows in np.s_[:220, 220:])
    return f"first year {first:.4f}, later {later:.4f}"


def priors(options: argparse.Namespace, series: Series) -> None:
    """Expectation-maximisation: each prior becomes the mean of the series' posteriors."""
    table = dict(POOLED["implied" if options.implied else options.measure])
    for _ in range(_ROUNDS):
        chosen = {name: pooled_prior(name, *numbers) for name, numbers in table.items()}
        model = ss.models.measured_egarch(
            measure=options.measure, implied=bool(options.implied), priors=chosen
        )
        stacks, draws = list(_filtered(model, series)), []
        for data in map(data_of, stacks):
            state = data.expert_states[0].model
            [chain], names = state.chains, list(state.particle_filter.programs.sites.sampled)
            rows = np.random.default_rng(0).choice(len(chain.weights), 1000, p=chain.weights)
            draws.append(chain.population.position[rows])
        pooled = dict(zip(names, np.concatenate(draws).T.astype(float), strict=True))
        for name in table if options.measure == "realised" and not options.implied else ():
            borrowed = np.random.default_rng(0).normal(*POOLED["bars"][name], 1000 * _BORROWED)
            pooled[name] = np.append(pooled[name], borrowed)
        table = {name: (pooled[name].mean(), pooled[name].std()) for name in table}
        print(_scores(stacks), flush=True)
    for name, (mean, deviation) in table.items():
        print(f'"{name}": ({mean:.2f}, {_INFLATION * deviation:.2f}),')


def forms(options: argparse.Namespace, series: Series) -> None:
    for name, settings in _FORMS.items():
        stacks = list(_filtered(ss.models.measured_egarch(**settings), series))
        tables = [stack.history.forecasts[220:] for stack in stacks]
        below = np.mean([table["observed"] < table["q01"] for table in tables])
        print(f"{name:<34}{_scores(stacks)}, {below:.2%} below q01", flush=True)


def candidates(options: argparse.Namespace, series: Series) -> None:
    """What each further model would add to the default bank on closes, and at what cost."""
    skewed = {"innovations": "skew_t"}
    models = {
        "figarch": ss.models.figarch(**skewed),
        "harch": ss.models.harch(**skewed),
        "ARMA mean": ss.models.component_egarch(mean="arma11", jumps=True, **skewed),
        "volatility in the mean": ss.models.gjr_garch(mean="ar1+volatility", **skewed),
    }

    def timed(make: Callable[[Any], ss.Stack], cases: list[Any]) -> tuple[list[ss.Stack], float]:
        make(cases[0])  # compiles
        start = time.process_time()
        return [make(case) for case in cases], time.process_time() - start

    def learned(y: pd.Series) -> ss.Stack:
        (stack := ss.Stack()).update(y)
        return stack

    ours, cost = timed(learned, [y for y, _ in series])
    for name, model in models.items():
        wider, added = timed(partial(ss.Stack.with_experts, add={"more": ss.SMC(model)}), ours)
        gains = [
            (new.history.log_scores["stack"] - old.history.log_scores["stack"])[220:].mean()
            for old, new in zip(ours, wider, strict=True)
        ]
        print(f"{name:<24}mean gain {np.mean(gains):.4f}, time +{added / cost:.0%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["priors", "forms", "candidates"])
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--measure", default="bars", choices=["bars", "realised"])
    parser.add_argument("--implied", type=Path, help="pool only the implied volatility's priors")
    options = parser.parse_intermixed_args()
    with warnings.catch_warnings(action="ignore", category=ss.StackWarning):
        {"priors": priors, "forms": forms, "candidates": candidates}[options.task](
            options, _series(options)
        )
