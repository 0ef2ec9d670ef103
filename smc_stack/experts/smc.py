"""`SMC`: the expert that fits a NumPyro model with a particle filter."""

from collections.abc import Callable, Iterable, Sequence
from inspect import isfunction, signature
from typing import Any

import numpy as np

from smc_stack.aliases import JSON
from smc_stack.containers import map_values
from smc_stack.errors import InputError, check_choice, check_count, check_number
from smc_stack.experts.filtering.runner import FilterRunner
from smc_stack.experts.filtering.settings import FilterSettings
from smc_stack.protocols import Hints
from smc_stack.tracing.arguments import Call, all_columns, undecorated


class SMC:
    """Learn a NumPyro model one observation at a time, with a particle filter.

    Parameters
    ----------
    model : callable
        A function of `y`, or of `y` and `x`, that gives each row a distribution from earlier rows.
        A scan's carry may be any nest of tuples, dicts and arrays.
    particles : int, optional
        The number of parameter particles: by default 1,000, or 250 with latent states.
    moves : int, optional
        The Metropolis moves in each rejuvenation: by default 5, or more if those do not suffice.
        With Hamiltonian moves it is the fewest.
    scale : float or "auto", optional
        The model sees the data divided by this. "auto" means the warm-up's standard deviation.
        Built-in models default to "auto", and others to 1.
    columns : str, list of str or dict, optional
        The covariates that make `x`. One name makes each row a number, and a list makes it a
        vector. Several that are named as the model's arguments each go to their own. A dict gives
        each of several arguments its own name or list.
    known_ahead : bool or list of str
        True, or the columns that are known before their row's `y`. The others are lagged a row.
    memory : int or "unlimited"
        At most this many observations are replayed. "unlimited" keeps the filter exact. The
        stack's tables keep every row in either case.
    chains : int
        Independent filters, which share the forecast equally and make R-hat meaningful.
    inner_particles : int, optional
        With latent states, the first size of each particle's own filter in SMC². Giving it chooses
        that method if the model is one scan over `y`. Otherwise it is the number of copies of each
        particle between Hamiltonian moves, by default 8.
    precision : {"float32", "float64"}
        The precision of the model's arithmetic. Sums are always float64.
    data : str, optional
        The name of the argument that takes `y`, if that is neither the first nor a usual one.
    builds_on : str, optional
        The name of the network, "pretrained", or of outside forecasts. The model's argument `base`
        then has that expert's distribution for each row, in the model's units, with the methods
        `scaled(factor)` and `shifted(amount)`. Scan it as in ``scan(step, carry, (y, base))``.
    **settings
        Keywords that the model is called with. The value "len(y)" stands for the length of `y`.

    References
    ----------
    Chopin (2002), A sequential particle filter method for static models. Chopin, Jacob and
    Papaspiliopoulos (2013), SMC²: an efficient algorithm for sequential analysis of state space
    models.

    Examples
    --------
    >>> ss.SMC(ss.models.garch(), particles=500)
    SMC(garch(innovations='normal', mean='constant', p=1, q=1))
    """

    builds_on: str | None = None  # which earlier versions did not pickle

    def __init__(
        self,
        model: Callable[..., object],
        *,
        particles: int | None = None,
        moves: int | None = None,
        scale: float | str | None = None,
        columns: str | Sequence[str] | JSON | None = None,
        known_ahead: bool | Sequence[str] = False,
        memory: int | str | None = 4000,
        chains: int = 1,
        inner_particles: int | None = None,
        precision: str = "float32",
        data: str | None = None,
        builds_on: str | None = None,
        **settings: object,
    ) -> None:
        if not callable(model):
            raise InputError(f"model must be a NumPyro function of y, not {model!r}.")
        if str(getattr(model, "__module__", "")).startswith("smc_stack.models.catalogue"):
            raise InputError(f"Call the factory to get a model: {model.__name__}().")
        columns = _plain(columns)
        hints = Hints.of(model)
        self.builds_on = builds_on or hints.builds_on
        settings = _with_base(model, settings, self.builds_on)
        call = Call.of(model, settings, data, columns, SMC_KEYS)
        self.model = model
        self.columns = _columns_read(call, hints, columns, known_ahead)
        self.known_ahead = known_ahead
        check_choice("precision", precision, ("float32", "float64"))
        scale = hints.scale if scale is None else scale
        if scale != "auto":
            scale = check_number('scale (or "auto")', scale, "(0, inf)")
        if memory in (None, "unlimited"):
            memory = "unlimited"
        else:
            memory = check_count('memory (or "unlimited")', memory, 100)
        particles = hints.particles if particles is None else particles
        filter_settings = FilterSettings(
            particles=_optional_count("particles", particles, 10),
            moves=_optional_count("moves", moves, 1, most=1000),
            scale=scale,
            memory=memory,
            chains=check_count("chains", chains, 1, 100),
            inner_particles=_optional_count("inner_particles", inner_particles, 2),
            precision=precision,
        )
        self._runner = FilterRunner(call, filter_settings, title=repr(self))

    def __repr__(self) -> str:
        model = undecorated(self.model)
        return f"SMC({model.__name__ if isfunction(model) else model})"


SMC_KEYS = tuple(signature(SMC).parameters)[1:-1]


def _plain(columns: Any) -> Any:
    """Return any collection of names as a list."""
    if isinstance(columns, dict):
        return map_values(_plain, columns)
    is_collection = isinstance(columns, Iterable) and not isinstance(columns, str)
    return np.asarray(list(columns) if is_collection else columns, object).tolist()


def _optional_count(name: str, count: int | None, least: int, most: int = 10**7) -> int | None:
    return None if count is None else check_count(name, count, least, most)


def _with_base(model: Callable[..., object], settings: JSON, builds_on: object) -> JSON:
    """Return the settings with a place for the base, if the model builds on another expert."""
    if builds_on is None:
        return settings
    if not isinstance(builds_on, str) or "base" not in signature(undecorated(model)).parameters:
        raise InputError(
            'builds_on takes the name of another expert, such as "pretrained", and the model '
            "needs an argument called base."
        )
    return settings | {"base": None}


def _columns_read(
    call: Call, hints: Hints, columns: Any, known_ahead: bool | Sequence[str]
) -> str | Sequence[str] | None:
    """Return the covariates that a model reads, or refuse those that it cannot."""
    if isinstance(columns, dict):
        columns = all_columns(columns)
    if call.x_name is not None:
        columns = columns or hints.columns
    elif columns:
        raise InputError(
            "columns were given, but the model takes no covariates. Write it as model(y, x), "
            "or use garch_x."
        )
    else:
        columns = []
    if hints.later_covariates:
        columns = [columns] if isinstance(columns, str) else columns
        if np.any(known_ahead) or len(columns or ()) != len(hints.columns or ()):
            raise InputError(
                f"The model reads {hints.columns}, each from the row before. Give as many "
                "columns, or none, and leave out known_ahead."
            )
    return columns
