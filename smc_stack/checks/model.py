"""What the filter makes of a model, and whether NUTS agrees with it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from smc_stack.compute import in_float64
from smc_stack.errors import InputError
from smc_stack.expert import Arrays
from smc_stack.series import one_column
from smc_stack.smc.expert import SMC, SMCRunner
from smc_stack.smc.records import scalar_sites
from smc_stack.smc.simulation import simulate_series
from smc_stack.stack.core import Stack
from smc_stack.stack.observations import join

_WARMUP = 30
_PRIOR_ROWS = 250


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What `check_model` found.

    parameters, state, latent: names and shapes.
    scale_ratio: the 5%, 50% and 95% points of the size of series drawn from the prior, over
        the size of the data. They should straddle one.
    nuts: posterior means and deviations from the filter and from NUTS, if asked for.
    problems: what needs attention; empty if nothing does.

    >>> ss.check_model(ss.models.garch(), ss.sp500()).problems
    []
    """

    parameters: dict[str, tuple[int, ...]]
    state: dict[str, tuple[int, ...]]
    latent: dict[str, tuple[int, ...]]
    scale_ratio: tuple[float, ...]
    nuts: pd.DataFrame | None
    problems: list[str]

    def __repr__(self) -> str:
        def listed(shapes: dict[str, tuple[int, ...]]) -> str:
            return (
                ", ".join(f"{name}{list(shape) or ''}" for name, shape in shapes.items()) or "none"
            )

        low, middle, high = self.scale_ratio
        lines = [
            f"parameters: {listed(self.parameters)}",
            f"state: {listed(self.state)}",
            f"latent sites: {listed(self.latent)}",
            "look-ahead: none found",
            f"prior predictive: {middle:.3g} times the data's size (90% of draws from {low:.3g} "
            f"to {high:.3g})",
            *([] if self.nuts is None else [self.nuts.to_string(float_format="{:.4g}".format)]),
            *([f"problem: {problem}" for problem in self.problems] or ["no problems"]),
        ]
        return "\n".join(lines)


def check_model(
    model: Any, data: Any, x: Any = None, *, nuts: bool = False, seed: int = 0
) -> ModelCheck:
    """Describe a model, or an `SMC` with its settings, against `data`.

    A model that looks ahead or cannot be filtered raises `InputError`. With `nuts`, the data
    are filtered and the posterior is set beside that of NUTS on the same function.

    >>> list(ss.check_model(ss.models.garch(), ss.sp500()).parameters)
    ['mu', 'omega', 'alpha', 'beta']
    """
    expert = model if isinstance(model, SMC) else SMC(model)
    # A warm-up that never ends takes the data in without filtering them.
    reader = Stack({"model": expert}, "equal", seed=seed, warmup=len(one_column(data)[0]) + 1)
    reader.update(data, x)
    if reader._engine.progress.steps <= _WARMUP:
        raise InputError(
            f"The series is shorter than the warm-up: a check needs more than {_WARMUP} values."
        )
    rows, runner = join(reader._engine.history.observed), expert._runner()
    _, y, inputs = reader._engine.warmup_of(0, rows)
    if not y[:_WARMUP].std():
        raise InputError(
            "The series is constant over its warm-up, so it has no scale. Check the column."
        )
    scales = runner.scales(*reader._engine.warmup_of(0, rows.take(slice(_WARMUP)))[1:])
    engine, problems = runner.engine_of(scales), []
    position = np.resize(engine.draw_prior(seed), (200, engine.model.dimension))
    drawn, _ = simulate_series(engine, position, inputs[:_PRIOR_ROWS] / scales.x_scale, seed)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.mean(drawn**2, axis=0) / np.mean(y[:_PRIOR_ROWS] ** 2)) * scales.scale
    ratio = np.quantile(
        np.nan_to_num(sizes, nan=np.inf, posinf=np.inf), [0.05, 0.5, 0.95], method="nearest"
    )
    if ratio[0] > 3 or ratio[2] < 1 / 3:
        problems.append(
            'The priors are far from the data\'s scale. Set scale to "auto" if they suit '
            "data of unit size, or to 0.01 if they suit percent returns."
        )
    comparison = None
    if nuts:
        stack = Stack({"model": expert}, "equal", seed=seed, warmup=_WARMUP, forecasts=False)
        stack.update(data, x)
        for why in stack._engine.progress.failures.values():
            raise InputError(f"The filter {why}.")
        [state] = stack._engine.started()
        comparison = _side_by_side(runner.posterior(state), _nuts(runner, state, y, inputs, seed))
        if len(apart := comparison.index[comparison["gap_in_sd"].abs() > 0.5]):
            problems.append(
                f"The filter and NUTS disagree on {', '.join(apart)}. Raise particles and moves, "
                "or look for a second mode."
            )

    def shapes(sites: dict[str, Any]) -> dict[str, tuple[int, ...]]:
        return {name: tuple(site.shape) for name, site in sites.items()}

    carry = {
        f"carry{jax.tree_util.keystr(path)}": leaf
        for path, leaf in jax.tree.leaves_with_path(engine.model.carry)
    }
    return ModelCheck(
        shapes(engine.model.sampled),
        shapes(carry),
        shapes(engine.model.latent),
        tuple(ratio.tolist()),
        comparison,
        problems,
    )


@in_float64
def _nuts(runner: SMCRunner, state: Any, y: np.ndarray, x: np.ndarray, seed: int) -> Arrays:
    from numpyro.infer import MCMC, NUTS, init_to_median

    adapted = runner.engine_of(state).model
    if not adapted.dimension or any(site.dtype.kind != "f" for site in adapted.latent.values()):
        raise InputError(
            "NUTS needs parameters, and cannot sample a discrete latent site. Check this model "
            "without it."
        )
    data = [y / state.scale, *([] if adapted.x_shape is None else [x / state.x_scale])]
    kernel = NUTS(runner.model, init_strategy=init_to_median, target_accept_prob=0.9)
    sampler = MCMC(kernel, num_warmup=700, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(seed), *map(jax.numpy.asarray, data))
    draws = {
        name: np.asarray(v)
        for name, v in sampler.get_samples(True).items()
        if name in adapted.parameters
    }
    return runner.in_data_units(state, draws)


def _side_by_side(filtered: Arrays, sampled: Arrays) -> pd.DataFrame:
    table = pd.DataFrame(columns=["smc_mean", "nuts_mean", "smc_sd", "nuts_sd"], dtype=float)
    ours = scalar_sites(filtered)
    for name, theirs in scalar_sites(sampled).items():
        if theirs.std() > 1e-12 * abs(theirs.mean()):
            table.loc[name] = ours[name].mean(), theirs.mean(), ours[name].std(), theirs.std()
    return table.assign(gap_in_sd=(table["smc_mean"] - table["nuts_mean"]) / table["nuts_sd"])
