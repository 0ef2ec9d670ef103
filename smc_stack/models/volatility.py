"""A mean, a variance recursion and innovations, put together as one NumPyro model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from smc_stack.errors import InputError, check_choice
from smc_stack.models.innovations import INNOVATIONS
from smc_stack.models.priors import Priors, parse_prior, prior_as_setting
from smc_stack.models.variance import Recursion, lag_names

_MEANS = ("zero", "constant", "ar1")


class Volatility:
    """A built-in model: call it as any NumPyro function of `y`, or of `y` and `x`.

    Its priors suit data of about unit size. The attributes below are hints that `SMC` reads
    from any model that has them.
    """

    scale = "auto"
    columns: str | None = None
    needs_covariates = False

    def __init__(
        self,
        name: str,
        variance: Callable[..., Recursion],
        *,
        innovations: str,
        mean: str,
        priors: Mapping[str, Any] | None,
        **settings: Any,
    ) -> None:
        check_choice("innovations", innovations, INNOVATIONS)
        check_choice("mean", mean, _MEANS)
        if not isinstance(priors, Mapping | None):
            raise InputError('priors must map names to priors, as in {"alpha": "Beta(2, 8)"}.')
        self.__name__, self._variance = name, variance
        self._settings = {"innovations": innovations, "mean": mean, **settings}
        self._given = dict(priors or {})
        self._priors = {key: parse_prior(key, prior) for key, prior in self._given.items()}

    def __call__(self, y: Any, x: Any = None) -> None:
        sample = Priors(self._priors)
        mean = self._settings["mean"]
        mu = 0.0 if mean == "zero" else sample("mu", dist.Normal(0.0, 0.1))
        phi = sample("phi", dist.Normal(0.0, 0.1)) if mean == "ar1" else None
        innovations = INNOVATIONS[self._settings["innovations"]](sample)
        width = {"covariates": math.prod(x.shape[1:])} if self.needs_covariates else {}
        recursion = self._variance(sample, innovations, **width)
        sample.check_all_used()

        def step(carry: Any, row: Any) -> tuple[Any, None]:
            (state, previous), (y_t, x_t) = carry, row
            location = mu if phi is None else mu + phi * previous
            volatility, state = recursion.predict(state, x_t)
            y_t = numpyro.sample("y", innovations.law(location, volatility), obs=y_t)
            residual = y_t - location
            state = recursion.update(state, residual, residual / volatility)
            return (state, None if phi is None else y_t), None

        scan(step, (recursion.first, None if phi is None else 0.0), (y, x))

    @property
    def has_later_variance(self) -> bool:
        """False if returns two or more steps ahead have no variance: E exp(shock) is infinite."""
        settings = self._settings
        unbounded = self.__name__ == "egarch" or settings.get("leverage", False)
        return not (unbounded and settings["innovations"] in ("t", "skew_t"))

    def to_data_units(self, values: dict[str, Any], scale: float, x_scale: Any) -> dict[str, Any]:
        """Parameters or latent states, restated for data that are not divided by their scale."""
        log_square = 2 * math.log(scale)
        factors = dict.fromkeys(["mu", "sigma_calm", "sigma_turbulent"], scale)
        factors |= dict.fromkeys(["omega", "initial_variance"], scale**2)
        shifts = dict.fromkeys(["level", "log_variance", "initial_log_variance"], log_square)
        if self.__name__ == "egarch" and "omega" in values:
            betas = sum(values[name] for name in lag_names("beta", self._settings["q"]))
            factors["omega"], shifts["omega"] = 1.0, (1 - betas) * log_square
        if self.__name__ == "aparch" and "omega" in values:
            factors["omega"] = scale ** values["delta"]
        if self.needs_covariates:
            sizes = x_scale.ravel() ** self._settings.get("power", 2)
            factors |= dict(zip(lag_names("delta", len(sizes)), scale**2 / sizes, strict=True))
        return {n: value * factors.get(n, 1.0) + shifts.get(n, 0.0) for n, value in values.items()}

    def recipe(self) -> dict[str, Any] | None:
        """The config keys that rebuild this model, unless a prior has no form as text."""
        priors = {name: prior_as_setting(prior) for name, prior in self._given.items()}
        if None in priors.values():
            return None
        return {"model": self.__name__, **self._settings, "priors": priors}

    def __repr__(self) -> str:
        settings = {**self._settings, **({"priors": self._given} if self._given else {})}
        return f"{self.__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"
