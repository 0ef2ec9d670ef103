"""Tracing of a model on abstract data, and the steps that both modes take from there."""

import re
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from threading import RLock
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct, enable_x64
from jax.errors import TracerArrayConversionError, TracerBoolConversionError
from numpyro import validation_enabled

from smc_stack.aliases import Array, Distribution, Numeric, PyTree
from smc_stack.containers import map_values
from smc_stack.errors import InputError, users_error
from smc_stack.tracing.graph import Fact, Graph, trace
from smc_stack.tracing.handler import ParameterHandler
from smc_stack.tracing.probes import graphs_differ
from smc_stack.tracing.programs import (
    ObservedColumn,
    Prior,
    Programs,
    Setup,
    Simulator,
    Sites,
    StepProgram,
)
from smc_stack.tracing.sites import Site

# The outputs of a model's graph that make its `Setup`, and those that make its `StepProgram`.
SETUP = ["log_prior", "prior_tilt", "first_carry", "parameters"]
STEP = ["carry", "log_density", "tilt", "broken", "at_point", "moments", "tracked"]
_NUMPYRO_HANDLERS = RLock()  # NumPyro keeps one handler stack for all threads
_ADVICE: dict[type, str] = {
    TracerArrayConversionError: "\nUse jax.numpy in place of NumPy or pandas on the data.",
    TracerBoolConversionError: (
        "\nWrite jnp.where(y_t < 0, a, b) in place of an `if`, `max` or `min`."
    ),
}
_FIXED_LENGTH = (
    "\nThe data grow, so the model must run on any number of rows. Build a constant of the data's "
    'length from len(y), inside the model, or pass it as a covariate. A setting can be "len(y)".'
)
Handler = TypeVar("Handler", bound=ParameterHandler)


class ModelCodeError(InputError):
    """An exception that the model's own code raised while it was traced."""


@dataclass(frozen=True)
class Tracer:
    """A NumPyro model with the shape and type of its data, which can be traced into graphs."""

    model: Callable[..., object]
    """A function of y and x, such as a `Call`."""
    x_shape: tuple[int, ...]
    """The shape of one row of covariates."""
    dtype: np.dtype

    def shaped(self, *shape: int) -> ShapeDtypeStruct:
        """Return an abstract array of this shape, in the model's floating-point type."""
        return ShapeDtypeStruct(shape, self.dtype)

    def real(self, value: Numeric) -> Array:
        """Convert a value to an array of the model's floating-point type."""
        return jnp.asarray(value, self.dtype)

    def call(self, handler: Handler, y: Array, x: Array) -> Handler:
        """Run the model on the data under a NumPyro handler, and return the handler."""
        with handler:
            self.model(y, x)
        return handler

    def trace(
        self, function: Callable[..., dict[str, PyTree]], length: int, **inputs: PyTree
    ) -> Graph:
        """Trace a function that runs the model.

        Besides `inputs`, it gets abstract data `all_y` and `all_x` of this length, and a `key`.
        """
        # Supports are checked where they matter; NumPyro's own masks would only cost time.
        with (
            _NUMPYRO_HANDLERS,
            enable_x64(self.dtype == float),
            validation_enabled(False),
        ):
            try:
                return trace(
                    function,
                    all_y=self.shaped(length),
                    all_x=self.shaped(length, *self.x_shape),
                    key=ShapeDtypeStruct((2,), np.uint32),
                    **inputs,
                )
            except InputError:
                raise
            except Exception as error:
                cause, newline, place = str(users_error("The model", error)).partition("\n")
                restated = re.sub(r"\d+", partial(_in_terms_of_length, length), cause)
                advice = _ADVICE.get(type(error), "" if restated == cause else _FIXED_LENGTH)
                raise ModelCodeError(f"{restated}{newline}{place}{advice}") from error

    def trace_step(
        self, function: Callable[..., dict[str, PyTree]], length: int, **inputs: PyTree
    ) -> Graph:
        """Trace a function that forecasts a row, and so also gets its `y`, `x` and a `point`."""
        scalar = self.shaped()
        return self.trace(
            function, length, y=scalar, x=self.shaped(*self.x_shape), point=scalar, **inputs
        )

    def prior_outputs(self, run: ParameterHandler) -> dict[str, PyTree]:
        """Return a run's prior draw as graph outputs: a position, and each site's value."""
        parts = map(jnp.ravel, run.unconstrained)
        return {
            "position": jnp.concatenate([jnp.zeros(0), *parts]).astype(self.dtype),
            "sites": OrderedDict(run.parameters),  # JAX would sort a plain dict
            "objections": Fact(tuple(run.objections)),
        }

    def setup_outputs(self, run: ParameterHandler) -> dict[str, PyTree]:
        """Return a run's log prior, parameters and deterministic sites as graph outputs."""
        return {
            **{f"derived:{name}": self.real(value) for name, value in run.derived.items()},
            "log_prior": self.real(run.log_prior),
            "prior_tilt": self.real(run.prior_tilt),
            "parameters": map_values(self.real, run.parameters),
        }

    def column_draws(
        self,
        run: ParameterHandler,
        further: list[Site],
        columns: Iterable[ObservedColumn],
        distribution_of: Callable[[Site], Distribution],
    ) -> dict[str, Array]:
        """Draw each covariate that can be simulated from its site among `further`, as outputs."""
        draws = {}
        for observed in columns:
            if observed.form:
                value = self.real(run.draw_number(distribution_of(further[observed.site])))
                draws[f"draw:{observed.column}"] = (
                    jnp.exp(value) if observed.form == "log" else value
                )
        return draws

    def programs(
        self, prior: Graph, whole: Graph, setup: Graph, step: StepProgram, **site_fields: Any
    ) -> Programs:
        """Return the programs that both modes have. `site_fields` complete the `Sites`.

        `prior` is the trace of a draw from the prior, and `whole` the one that `setup` and `step`
        were cut from.
        """
        sites = Sites(
            sampled=prior.output_shapes["sites"],
            parameters=whole.output_shapes["parameters"],
            tracked=whole.output_shapes["tracked"],
            observation=whole.fact("observation"),
            objections=prior.fact("objections"),
            **site_fields,
        )
        return Programs(
            dtype=self.dtype,
            dimension=prior.output_shapes["position"].size,
            sites=sites,
            prior=Prior.of(prior.only("position"), self.dtype),
            setup=Setup.of(setup, self.dtype),
            step=step,
        )


def _in_terms_of_length(length: int, number: re.Match[str]) -> str:
    """Return a number in an error, or a formula if it comes from the length that was traced.

    That length is a buffer's, and would mean nothing to the user.
    """
    margin = length // 64
    times, rest = divmod(int(number[0]) + margin, length)
    formula = f"{times}*len(y){rest - margin:+}".removeprefix("1*").removesuffix("+0")
    return formula if times and rest < 2 * margin else number[0]


def derived_outputs(graph: Graph) -> dict[str, str]:
    """Return the output of each deterministic site, except those inside a stepwise scan."""
    return {
        name.removeprefix("derived:"): name for name in graph.outputs if name.startswith("derived:")
    }


def with_derived_parameters(graph: Graph, unreported: Collection[str]) -> Graph:
    """Add the deterministic sites that depend only on the position to the reported parameters."""
    parameters = OrderedDict(graph.outputs["parameters"])
    for name, output in derived_outputs(graph).items():
        if name not in unreported and graph.sources(output) <= {"position"}:
            parameters[name] = graph.outputs[output]
    return replace(graph, outputs=graph.outputs | {"parameters": parameters})


def simulator_of(
    first: Graph, with_draws: Graph, columns: Iterable[ObservedColumn], *compared: str
) -> Simulator:
    """Cut the simulator from a trace with draws, which is made only when it is first needed.

    The model may have changed by then, so raise `InputError` if the outputs `compared` differ from
    those of the `first` trace.
    """
    if any(graphs_differ(first, with_draws, output) for output in compared):
        raise InputError(
            "The model has changed since the stack began, perhaps through a global variable that "
            "it reads. Put that back, or start a new stack."
        )
    draws = [name for name in with_draws.outputs if name.startswith("draw")]
    graph = with_draws.only(*draws, "carry", "moments", "tracked")
    return Simulator(graph, tuple(observed.column for observed in columns if observed.form))
