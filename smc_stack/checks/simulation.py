"""Data simulated from any NumPyro model that can be filtered."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from numpyro.handlers import substitute

from smc_stack.aliases import Array
from smc_stack.arrays import all_finite
from smc_stack.compute import derive_seed
from smc_stack.containers import paired
from smc_stack.errors import InputError, check_count, check_known, check_seed
from smc_stack.experts.filtering.records import scalar_sites
from smc_stack.smc.filter import draw_prior
from smc_stack.smc.population import prepare
from smc_stack.smc.series import SeriesFilter
from smc_stack.smc.simulation import from_start
from smc_stack.tracing.adapter import programs_of, resolve_data_argument
from smc_stack.tracing.arguments import Call
from smc_stack.tracing.programs import Programs, Simulated

_ABOUT_X = "Pass x if the model takes covariates, and only then."


def simulate(
    model: Callable[..., object],
    steps: int,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    x: ArrayLike | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate one series from a model.

    No scale is applied, and rows that the model takes as given are zero.

    Parameters
    ----------
    model : callable
        A NumPyro model. Use `functools.partial` for its settings.
    steps : int
        The number of rows.
    parameters : mapping, optional
        Values of parameters. Those that are not given are drawn from the prior.
    x : array_like, optional
        Covariates, whose row t goes to step t as it is. A covariate that the model observes is
        drawn too, as the column `x` or `x[i]`. If that is its only one, leave `x` out.
    seed : int
        The seed of all random draws.

    Returns
    -------
    pandas.DataFrame
        The column `y`, and one for each latent or deterministic site. All the parameters are in
        `attrs["parameters"]`.

    Examples
    --------
    >>> given = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> round(float(ss.simulate(ss.models.garch(), 20_000, parameters=given)["y"].std()), 1)
    1.0
    """
    check_count("steps", steps, 1)
    check_seed(seed)
    parameters = dict(parameters or {})
    call = Call.of(model, columns=x is not None)
    rows = _covariates(call, x, steps)
    programs = _programs(call, rows.shape[1:], parameters, has_x=x is not None)
    given = np.zeros(programs.sites.given)
    if steps <= len(given):
        raise InputError(
            f"The model takes its first {len(given)} rows as given. Ask for more steps."
        )
    programs = programs.given(given, rows)
    position = draw_prior(programs, 1, derive_seed(seed, "prior"))
    drawn = from_start(programs, position, given, rows, derive_seed(seed, "steps"))
    if not all_finite(drawn.y):
        raise InputError(
            f"The series broke down at step {len(given) + np.isfinite(drawn.y).argmin()}. Give "
            "parameters that keep the variance positive and stationary."
        )
    table = _table(programs, drawn).set_axis(range(len(given), steps))
    table = table.reindex(range(steps)).fillna({"y": 0.0})
    values = prepare(programs.setup, position).parameters
    table.attrs["parameters"] = parameters | {
        name: np.asarray(value)[0].tolist()
        for name, value in zip(programs.sites.parameters, values, strict=True)
    }
    if programs.series:
        _check_causal(programs, position, table["y"].to_numpy(), rows)
    return table


def _programs(
    call: Call, x_shape: tuple[int, ...], parameters: Mapping[str, ArrayLike], has_x: bool
) -> Programs:
    """Return the programs of a model with these parameters fixed, or refuse the model."""
    call = resolve_data_argument(call, x_shape, "float64")
    programs = programs_of(call, x_shape, "float64")
    if programs.sites.objections:
        raise InputError(programs.sites.objections[0])
    if call.x_name and not (has_x or _drawn_columns(programs)):
        raise InputError(_ABOUT_X)
    check_known("parameter", parameters, programs.sites.sampled)

    def fixed(*data: Array) -> None:
        values = {name: jnp.asarray(value, float) for name, value in parameters.items()}
        with substitute(data=values):
            call(*data)

    if parameters:
        programs = programs_of(fixed, x_shape, "float64")
    programs.sites.warn_of_unreported()
    return programs


def _drawn_columns(programs: Programs) -> list[int]:
    """Return the covariates that the model observes and can draw."""
    return [observed.column for observed in programs.sites.observed_columns if observed.form]


def _table(programs: Programs, drawn: Simulated) -> pd.DataFrame:
    """Return one simulated series, with its tracked sites and its drawn covariates."""
    tracked = paired(programs.sites.tracked, drawn.tracked)
    columns = scalar_sites({"y": drawn.y, **tracked})
    for column in _drawn_columns(programs):
        name, values = list(scalar_sites({"x": drawn.x}).items())[column]
        columns[name] = values
    return pd.DataFrame({name: values[:, 0] for name, values in columns.items()})


def _covariates(call: Call, x: ArrayLike | None, steps: int) -> np.ndarray:
    """Return a checked row of covariates for each step, or placeholders if none were given."""
    if x is None:
        return np.ones(steps) if call.x_name else np.zeros((steps, 0))
    if not call.x_name:
        raise InputError(_ABOUT_X)
    rows = np.asarray(x, float)
    if rows.shape[:1] != (steps,) or not all_finite(rows):
        raise InputError(f"x must have {steps} rows of finite numbers, one for each step.")
    return rows


def _check_causal(programs: Programs, position: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    """Raise an error if the model reads future rows, which were only padding when it was drawn."""
    particle_filter = SeriesFilter(programs, 1, 0, 1, None)
    state = particle_filter.blank(0, x.shape[1:], 0).with_population(position=position)
    particle_filter.check(state, y, x)
