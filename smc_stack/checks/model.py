"""How the particle filter reads a model, and whether NUTS agrees with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.compute import in_float64
from smc_stack.errors import InputError, RowError
from smc_stack.experts.filtering.advice import scale_advice
from smc_stack.experts.filtering.records import scalar_sites
from smc_stack.experts.filtering.runner import FilterRunner, SMCState
from smc_stack.experts.runner import Rows
from smc_stack.experts.smc import SMC
from smc_stack.named_arrays import shapes_of
from smc_stack.notices import texts
from smc_stack.series import one_column
from smc_stack.smc.filter import Filter, draw_prior
from smc_stack.smc.simulation import from_start
from smc_stack.stack.core import Stack, data_of
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.learning.step import located
from smc_stack.stack.learning.timing import look_ahead, needless_lags
from smc_stack.tracing.programs import Programs

_WARMUP = 30
_PRIOR_ROWS = 250


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What `check_model` found.

    Attributes
    ----------
    parameters, state, latent : dict
        The names and shapes of the parameters, the carried state and the latent sites.
    scale_ratio : tuple of float
        The 5%, 50% and 95% points of the size of series drawn from the prior, over the size of the
        data. They should straddle one.
    nuts : pandas.DataFrame or None
        Posterior means and standard deviations from the filter and from NUTS, if asked for.
    problems : list of str
        What needs attention. It is empty if nothing does.
    road : str
        The mode in which the model runs, stepwise or whole series, and what would make it faster.
    timing : dict
        For each covariate, the row from which the model reads it.

    Examples
    --------
    >>> ss.check_model(ss.models.garch(), ss.sp500()).problems
    []
    """

    parameters: dict[str, tuple[int, ...]]
    state: dict[str, tuple[int, ...]]
    latent: dict[str, tuple[int, ...]]
    scale_ratio: tuple[float, ...]
    nuts: pd.DataFrame | None
    problems: list[str]
    road: str = ""
    timing: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        def listed(shapes: dict[str, tuple[int, ...]]) -> str:
            names = [f"{name}{list(shape)}" if shape else name for name, shape in shapes.items()]
            return ", ".join(names) or "none"

        low, middle, high = self.scale_ratio
        lines = [
            f"parameters: {listed(self.parameters)}",
            f"state: {listed(self.state)}",
            f"latent sites: {listed(self.latent)}",
            f"mode: {self.road}",
            *(f"column {name!r}: from {row}" for name, row in self.timing.items()),
            "look-ahead: none found",
            f"prior predictive: {middle:.3g} times the data's size (90% of draws from {low:.3g} "
            f"to {high:.3g})",
            *([] if self.nuts is None else [self.nuts.to_string(float_format="{:.4g}".format)]),
            *([f"problem: {problem}" for problem in self.problems] or ["no problems"]),
        ]
        return "\n".join(lines)


def check_model(
    model: Callable[..., object] | SMC,
    data: Any,
    x: Any = None,
    *,
    nuts: bool = False,
    seed: int = 0,
    base: object = None,
) -> ModelCheck:
    """Describe a model's sites, and check its scale and causality against data.

    Parameters
    ----------
    model : callable or SMC
        A NumPyro model, or an `SMC` with its settings.
    data : array_like
        The observations.
    x : array_like, optional
        The covariates.
    nuts : bool
        Whether to filter the data and compare the posterior with that of NUTS on the same model.
    seed : int
        The seed of all random draws.
    base : expert, optional
        The expert that the model builds on, unless that is the shipped network.

    Returns
    -------
    ModelCheck

    Raises
    ------
    InputError
        If the model looks ahead or cannot be filtered.

    Examples
    --------
    >>> list(ss.check_model(ss.models.garch(), ss.sp500()).parameters)
    ['mu', 'omega', 'alpha', 'beta']
    """
    expert = model if isinstance(model, SMC) else SMC(model)
    experts = {expert.builds_on: base} if base and expert.builds_on else {}
    experts["model"] = expert
    stack, warmup = _unfiltered(experts, data, x, seed)
    member = stack.members[-1]
    rows = member.from_start(stack.learned_rows)
    if not rows.y[:_WARMUP].std():
        raise InputError(
            "The series is constant over its warm-up, so it has no scale. Check the column."
        )
    first_rows = member.from_start(stack.learned_rows.take(slice(warmup)))
    as_filter = partial(member.runner.as_filter, first_rows)  # type: ignore[attr-defined]
    runner, rows = as_filter(rows)
    _, first_rows = as_filter(first_rows)
    state, _ = runner.init(seed, first_rows)
    y, x_rows = state.units.scaled(rows)
    particle_filter = state.particle_filter.given(y, x_rows)
    programs = particle_filter.programs
    try:
        particle_filter.check(state.chains[0], y, x_rows)
    except RowError as error:
        raise located(stack, member, error) from None

    problems = texts([*needless_lags(stack), *look_ahead(stack)])
    low, _, high = scale_ratio = _prior_scale_ratio(particle_filter, y, x_rows, seed)
    if low > 3 or high < 1 / 3:
        advice = scale_advice(runner.settings.scale)
        problems.append(f"The priors are far from the data's scale. {advice}")
    comparison = None
    if nuts:
        state = _filtered(experts, data, x, seed)
        sampled_by_nuts = _nuts(runner, state, rows, seed)
        comparison = _compare_posteriors(runner.posterior(state), sampled_by_nuts)
        apart = comparison.index[comparison["gap_in_sd"].abs() > 0.5]
        if len(apart):
            problems.append(
                f"The filter and NUTS disagree on {', '.join(apart)}. Raise particles and moves, "
                "or look for a second mode."
            )
    carry = {} if programs.slower_because else (programs.stepwise or programs).sites.carry
    return ModelCheck(
        parameters=shapes_of(programs.sites.sampled),
        state=shapes_of(carry),
        latent=shapes_of(programs.sites.latent),
        scale_ratio=scale_ratio,
        nuts=comparison,
        problems=problems,
        road=_mode(programs),
        timing=member.feed.timing(),
    )


def _unfiltered(
    experts: Mapping[str, object], data: Any, x: Any, seed: int
) -> tuple[StackData, int]:
    """Return a stack that has read the data but filtered nothing, and the warm-up that it needs."""
    values, _ = one_column(data)
    reader = Stack(experts, "equal", seed=seed, warmup=len(values) + 1)
    reader.update(data, x)
    stack = data_of(reader)
    warmup = max(_WARMUP, stack.reach)
    if stack.steps <= warmup:
        raise InputError(
            f"The series is shorter than the warm-up: a check needs more than {warmup} values."
        )
    return stack, warmup


def _mode(programs: Programs) -> str:
    """Say whether a model runs stepwise or on the whole series, and if the latter, why."""
    if not programs.series:
        inner = ", with an inner filter for the latent sites" if programs.is_nested else ""
        return f"stepwise, one step for each row{inner}"
    given = f" Its first {programs.sites.given} row(s) are given." if programs.sites.given else ""
    if programs.shock_width:
        return (
            f"whole series, with Hamiltonian moves of the parameters and the latent paths.{given}"
        )
    return (
        f"whole series, because {programs.slower_because}.{given} It would run a few times "
        "faster as scan(step, first_carry, y), with obs=y_t, and any lags or counters in the carry"
    )


def _prior_scale_ratio(
    particle_filter: Filter, y: np.ndarray, x: np.ndarray, seed: int
) -> tuple[float, ...]:
    """Return the 5%, 50% and 95% points of prior draws' root mean square, over the data's."""
    programs = particle_filter.programs.stepwise or particle_filter.programs
    position = draw_prior(programs, particle_filter.particles, seed)
    position = np.resize(position, (200, programs.dimension))
    given = programs.sites.given
    y = y[: given + _PRIOR_ROWS]
    drawn = from_start(programs, position, y[:given], x[: len(y)], seed).y
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.mean(drawn**2, axis=0) / np.mean(y**2))
    sizes[np.isnan(sizes)] = np.inf
    return tuple(np.quantile(sizes, [0.05, 0.5, 0.95], method="nearest").tolist())


def _filtered(experts: Mapping[str, object], data: Any, x: Any, seed: int) -> SMCState:
    """Return the state of the expert's filter after all the data."""
    stack = Stack(experts, "equal", seed=seed, warmup=_WARMUP, forecasts=False)
    stack.update(data, x)
    state = data_of(stack).expert_states[-1]
    if state.failure:
        raise InputError(f"The filter {state.failure}.")
    return state.model


@in_float64
def _nuts(runner: FilterRunner, state: SMCState, rows: Rows, seed: int) -> Arrays:
    """Return posterior draws of the model's parameters from NUTS, in the data's units."""
    from numpyro.infer import MCMC, NUTS, init_to_median

    programs = state.particle_filter.programs
    has_discrete_latent = any(site.dtype.kind != "f" for site in programs.sites.latent.values())
    if not programs.dimension or has_discrete_latent:
        raise InputError(
            "NUTS needs parameters, and cannot sample a discrete latent site. Check this model "
            "without it."
        )
    model = runner.model_for(rows.x_shape, state.statistics)
    kernel = NUTS(model, init_strategy=init_to_median, target_accept_prob=0.9)
    sampler = MCMC(kernel, num_warmup=700, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(seed), *map(jnp.asarray, state.units.scaled(rows)))
    draws = {
        name: np.asarray(values)
        for name, values in sampler.get_samples(group_by_chain=True).items()
        if name in programs.sites.parameters
    }
    return runner.in_data_units(state.units, draws)


def _compare_posteriors(filtered: Arrays, sampled: Arrays) -> pd.DataFrame:
    """Tabulate each parameter's mean and deviation under the filter and NUTS, and their gap."""
    table = pd.DataFrame(columns=["smc_mean", "nuts_mean", "smc_sd", "nuts_sd"], dtype=float)
    ours = scalar_sites(filtered)
    for name, theirs in scalar_sites(sampled).items():
        if theirs.std() > 1e-12 * abs(theirs.mean()):
            table.loc[name] = ours[name].mean(), theirs.mean(), ours[name].std(), theirs.std()
    return table.assign(gap_in_sd=(table["smc_mean"] - table["nuts_mean"]) / table["nuts_sd"])
