"""From a NumPyro function to the graphs that the filter runs, or to a reasoned refusal.

Nothing here compiles: the model is traced with abstract values, and look-ahead is found by
asking the trace what depends on what.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from smc_stack.densities import is_broken, is_discrete, log_density, moments
from smc_stack.errors import InputError, users_error
from smc_stack.smc.causality import LENGTHS, check_causal, check_no_latent_path
from smc_stack.smc.graph import Graph, trace
from smc_stack.smc.handler import NORMALS, OneStep, refuse, site_log_prob

_NUMPYRO_HANDLERS = threading.RLock()  # NumPyro keeps one handler stack for all threads
_ONCE = ["log_prior", "prior_tilt", "first_carry", "parameters"]
_REPEATED = ["carry", "log_density", "tilt", "broken", "at_point", "moments", "tracked"]


def takes_covariates(model: Callable[..., Any]) -> bool:
    """Whether the model says so, or its second argument is required or is called `x`."""
    if hasattr(model, "needs_covariates"):
        return model.needs_covariates
    arguments = [
        argument
        for argument in inspect.signature(model).parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    ]
    second = arguments[1:2]
    return any(a.default is a.empty or a.name == "x" for a in second)


@dataclass(frozen=True)
class Lifted:
    """A graph, and the hyperparameters that it takes as its input "numbers"."""

    graph: Graph
    numbers: np.ndarray


class Adapted:
    """A model cut into a draw from the prior, work done once per particle, and a step."""

    def __init__(
        self, model: Callable[..., Any], x_shape: tuple[int, ...] | None, dtype: str
    ) -> None:
        self.model, self.x_shape, self.dtype = model, x_shape, np.dtype(dtype)
        self._rows_are_derived = self._target_is_derived = False
        survey, shapes = self._trace(self._survey, LENGTHS[0], normals=self._real(NORMALS))
        longer, longer_shapes = self._trace(self._survey, LENGTHS[1], normals=self._real(NORMALS))
        check_no_latent_path(shapes["sites"], longer_shapes["sites"])
        self.sampled: dict[str, Any] = {name: shapes["sites"][name] for name in self._order}
        self.latent: dict[str, Any] = shapes["latent"]
        self.carry: Any = shapes["carry"]
        self.dimension: int = shapes["position"].shape[0]

        whole, shapes = self._trace_step(draw=False)
        check_causal(whole, _REPEATED, self.target, self.discrete)
        outputs = ("position", "carry", "log_density")
        if survey.only(*outputs).sketch() != longer.only(*outputs).sketch():
            raise InputError(
                "The model depends on the length of y, which a filter does not know in advance. "
                "Remove len(y), and keep any time counter in the carry."
            )
        derived = [name for name in shapes if name.startswith("derived:")]
        static = [name for name in derived if whole.sources(name) <= {"position"}]
        self.parameters: dict[str, Any] = dict(shapes["parameters"])
        self.parameters |= {name.removeprefix("derived:"): shapes[name] for name in static}
        self.tracked: dict[str, Any] = shapes["tracked"]
        reported = tuple(slot for name in ["parameters", *static] for slot in whole.outputs[name])
        whole = replace(whole, outputs={**whole.outputs, "parameters": reported})
        once, self.step = whole.split("position", _ONCE, _REPEATED)
        self.prepare = Lifted(*once.lift(self.dtype))
        self.prior = Lifted(*survey.only("position").lift(self.dtype))

    @cached_property
    def simulator(self) -> Graph:
        """The step with an output "draw"; traced on demand, as not every law can be sampled."""
        graph, _ = self._trace_step(draw=True)
        return graph.only("draw", "carry", "moments", "tracked")

    def _real(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def _trace(self, function: Any, length: int, **inputs: Any) -> tuple[Graph, dict[str, Any]]:
        # Supports are checked where they matter; NumPyro's own masks would only cost time.
        wide = self.dtype == np.float64
        with _NUMPYRO_HANDLERS, jax.enable_x64(wide), numpyro.validation_enabled(False):
            try:
                return trace(
                    function,
                    all_y=self._real(length),
                    all_x=self._real(length, *self._row_shape),
                    key=jax.ShapeDtypeStruct((2,), np.uint32),
                    **inputs,
                )
            except InputError:
                raise
            except jax.errors.TracerArrayConversionError as error:
                raise InputError(
                    f"{users_error('The model', error)}\nUse jax.numpy in place of NumPy, and "
                    "read y only inside the step: anything else would use later data."
                ) from error
            except Exception as error:
                raise users_error("The model", error) from error

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return (0,) if self.x_shape is None else self.x_shape

    def _trace_step(self, draw: bool) -> tuple[Graph, dict[str, Any]]:
        return self._trace(
            partial(self._step, draw=draw),
            LENGTHS[0],
            position=self._real(self.dimension),
            carry=self.carry,
            y=self._real(),
            x=self._real(*self._row_shape),
            point=self._real(),
        )

    def _call(self, handler: OneStep, y: Any, x: Any) -> OneStep:
        with handler:
            self.model(y) if self.x_shape is None else self.model(y, x)
        return handler

    def _survey(self, all_y: Any, all_x: Any, key: Any, normals: Any) -> dict[str, Any]:
        def first_row(carry: Any, rows: Any) -> tuple[Any, Any]:
            lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(rows)}
            if lengths != {all_y.shape}:
                raise refuse(
                    "The scan must run over every row of y: scan(step, carry, y), or (y, x). "
                    "To use an earlier observation, keep it in the carry."
                )
            return jax.tree.map(jnp.asarray, carry), jax.tree.map(lambda leaf: leaf[0], rows)

        run = self._call(OneStep(None, key, first_row, normals), all_y, all_x)
        if run.phase == "before":
            check_no_latent_path(run.parameters, None)
            raise InputError(
                "The model never calls scan, so it has no step to filter. Write the recursion as "
                "`def step(carry, y_t)` and call scan(step, first_carry, y), with scan from "
                "numpyro.contrib.control_flow (not jax.lax)."
            )
        self._order: list[str] = list(run.parameters)
        free = [jnp.ravel(value) for value in run.unconstrained.values()]
        return {
            "position": jnp.concatenate([jnp.zeros(0), *free]).astype(self.dtype),
            "sites": run.parameters,
            "latent": run.latent,
            "carry": _stable_carry(run.first_carry, run.next_carry),
            "log_density": site_log_prob(_observations(run)[0]),
        }

    def _rows(self, position: Any, key: Any, y: Any, x: Any) -> Any:
        """What the model scans over when given these rows."""
        found = []

        def keep(carry: Any, rows: Any) -> Any:
            found.append(rows)
            raise _Found

        with suppress(_Found):
            self._call(OneStep(position, key, keep), y, x)
        return found[0]

    def _step(self, *, draw: bool, **given: Any) -> dict[str, Any]:
        position, key, y, x = given["position"], given["key"], given["y"], given["x"]
        all_y, all_x = given["all_y"], given["all_x"]
        extra: dict[str, Any] = {}
        if self.x_shape is not None or self._rows_are_derived:
            alone = self._rows(position, key, y[None], x[None])

        def this_row(carry: Any, rows: Any) -> tuple[Any, Any]:
            leaves, structure = jax.tree.flatten(rows)
            if all(leaf is all_y or leaf is all_x for leaf in leaves):
                row = [y if leaf is all_y else x for leaf in leaves]
            elif self.x_shape is None and not self._rows_are_derived:
                raise _Found
            else:
                singles = [single[0] for single in jax.tree.leaves(alone)]
                extra.update(rows=leaves, row=singles)
                row = [y if leaf is all_y else s for leaf, s in zip(leaves, singles, strict=True)]
            return given["carry"], jax.tree.unflatten(structure, row)

        try:
            run = self._call(OneStep(position, key, this_row), all_y, all_x)
        except _Found:
            self._rows_are_derived = True
            return self._step(draw=draw, **given)
        sites = _observations(run)
        target = next((site for site in sites if site["value"] is y), sites[0])
        law = _plain_law(target)
        if target["value"] is not y:
            extra["observed"] = target["value"]
        self.target: str = target["name"]
        self.discrete = is_discrete(law)
        mean, variance, self.has_moments = moments(law)
        density = log_density(law, y)
        tilts = [site_log_prob(site) for site in run.observed if site is not target]
        if target["scale"] is not None:
            tilts.append((target["scale"] - 1) * density)

        def real(value: Any) -> Any:
            return jnp.asarray(value, self.dtype)

        def like_carry(carry: Any) -> Any:
            return jax.tree.map(lambda v, like: jnp.asarray(v, like.dtype), carry, self.carry)

        if draw:
            extra["draw"] = real(_sample(law, run.next_key())).reshape(())
        return {
            **extra,
            **{f"derived:{name}": real(value) for name, value in run.derived.items()},
            "log_prior": real(run.log_prior),
            "prior_tilt": real(run.prior_tilt),
            "first_carry": like_carry(run.first_carry),
            "parameters": {name: real(value) for name, value in run.parameters.items()},
            "carry": like_carry(run.next_carry),
            "log_density": real(density),
            "tilt": [real(sum(tilts))] if tilts else [],
            "broken": is_broken(law),
            "at_point": real(log_density(law, given["point"])),
            "moments": (real(mean), real(variance)),
            "tracked": {name: real(value) for name, value in run.tracked.items()},
        }


class _Found(Exception):
    """Stops a model at its scan."""


def _observations(run: OneStep) -> list[dict[str, Any]]:
    sites = [site for site in run.observed if not isinstance(site["fn"], dist.Unit)]
    if not sites:
        raise InputError(
            "The model's step has no observed site, so it predicts nothing. Add "
            'numpyro.sample("y", distribution, obs=y_t) to the step.'
        )
    return sites


def _plain_law(site: dict[str, Any]) -> Any:
    law = site["fn"]
    if isinstance(law, dist.MaskedDistribution):
        raise InputError(
            f"The site {site['name']!r} is masked. Drop the mask: a NaN in the data is a gap."
        )
    if np.prod(law.shape()) != 1:
        raise InputError(
            f"The site {site['name']!r} has shape {law.shape()}, but each observation is one "
            "number. Sum or index the vector that reaches its distribution."
        )
    return law


def _sample(law: Any, key: Any) -> Any:
    try:
        return law.sample(key)
    except NotImplementedError:
        raise InputError(
            f"{type(law).__name__} has no sample method, which simulation needs. Add one."
        ) from None


def _stable_carry(first: Any, following: Any) -> Any:
    """The next carry in the type that holds both; a whole number may start a real state."""
    before, after = (jax.tree.map(jnp.shape, carry) for carry in (first, following))
    if before != after:
        raise InputError(
            f"The carry changes shape: it enters the step as {before} and leaves as {after}. "
            "Start it in the shape that the step returns, and keep a window at a fixed length. "
            'A list of columns makes x_t a vector; columns="name" makes it one number.'
        )
    return jax.tree.map(lambda a, b: jnp.array(b, jnp.result_type(a, b)), first, following)
