"""Stepwise mode, in which a model that scans over its rows is reduced to a single step.

The model is called with abstract values while a handler replaces its scan by one step. A first
trace draws from the prior and finds the shapes. A second takes the parameters, a carry and one row,
and is then split in two: what depends on the parameters alone is computed once for each particle,
and the rest is the step.

That is the same model only if the data reach it through the scan alone, row by row, and nothing
depends on their length. If the traces do not prove this, the model runs in whole-series mode.

A discrete *first state*, drawn before the scan, must differ between inner particles. So the first
step draws it, and the carry gains a flag that says whether that step is past.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial

import jax.numpy as jnp
from jax.tree_util import keystr, tree_flatten, tree_leaves, tree_leaves_with_path, tree_map

from smc_stack.aliases import Array, PyTree
from smc_stack.containers import map_values
from smc_stack.errors import InputError
from smc_stack.predictive.moments import is_discrete, log_density, moments, support_ends
from smc_stack.tracing import probes
from smc_stack.tracing.graph import Fact, Graph
from smc_stack.tracing.handler import NotStepwiseError, StepHandler
from smc_stack.tracing.probes import evaluator, observed_columns
from smc_stack.tracing.programs import (
    DATA,
    NORMALS,
    ObservedColumn,
    ObsSpec,
    Programs,
    Simulator,
    StepProgram,
)
from smc_stack.tracing.rowwise import LONG, SHORT, has_rows, is_rowwise
from smc_stack.tracing.sites import Site, is_factor, is_invalid, log_prob, scalar_dist
from smc_stack.tracing.tracer import (
    SETUP,
    STEP,
    Tracer,
    derived_outputs,
    simulator_of,
    with_derived_parameters,
)


def programs_of(tracer: Tracer, suits_any_length: bool) -> Programs:
    """Build the filter's programs from one step of the model's scan, or raise `NotStepwiseError`.

    `suits_any_length` skips the proof that the model does not depend on the length of the data.
    """
    prior = _trace_prior(tracer, SHORT)
    if not suits_any_length:
        _check_any_length(tracer, prior)
    shapes = prior.output_shapes

    def trace_step(length: int, columns: Iterable[ObservedColumn] | None = None) -> Graph:
        outputs = partial(_step_outputs, tracer, prior, columns)
        return tracer.trace_step(
            outputs, length, position=shapes["position"], carry=shapes["carry"]
        )

    whole = trace_step(SHORT)
    _check_causal(whole)
    unreported = () if suits_any_length else _check_step_at_length(whole, trace_step(LONG))
    columns = observed_columns(whole, x_input="x", density_output="at_point", n_rows=1)
    whole = with_derived_parameters(whole, unreported)
    setup, step = whole.split(["position"], once=SETUP, repeated=STEP)
    carry = tree_leaves_with_path(shapes["carry"])

    @cache
    def simulator() -> Simulator:
        return simulator_of(whole, trace_step(SHORT, columns), columns, "log_density", "carry")

    programs = tracer.programs(
        prior,
        whole,
        setup,
        StepProgram(step),
        latent=shapes["latent"],
        carry={f"carry{keystr(path)}": like for path, like in carry},
        observed_columns=columns,
        unreported=unreported,
    )
    return replace(programs, simulator=simulator)


def _check_any_length(tracer: Tracer, short: Graph) -> None:
    """Raise `NotStepwiseError` unless the model does the same arithmetic at any length of data.

    Each row that its scan takes must also be computed from that row's data alone. `short` is the
    trace of a draw from the prior.
    """

    def arithmetic(graph: Graph) -> object:
        operations = graph.operations("position", "first_carry", "carry", "log_density", "rows")
        return graph.output_shapes["sites"], graph.output_shapes["carry"], operations

    # The middle length finds a Python loop over the rows, before the long one runs it.
    for length in (SHORT + 5, LONG):
        longer = _trace_prior(tracer, length)
        has_loop = length != LONG and len(longer.equations) > len(short.equations)
        if has_loop or arithmetic(longer) != arithmetic(short):
            raise NotStepwiseError("its arithmetic involves the number of rows, or a lag of y")
    if not is_rowwise(longer.only("rows")):
        raise NotStepwiseError("its scan runs over a lag, a time index or other mixture of rows")


def _check_step_at_length(short: Graph, long: Graph) -> tuple[str, ...]:
    """Raise `NotStepwiseError` if the step or a factor depends on the number of rows.

    Return the deterministic sites that depend on it or on the data, which cannot be reported.
    """

    def has_length(*outputs: str) -> bool:
        return long.operations(*outputs) != short.operations(*outputs) or has_rows(
            long.only(*outputs)
        )

    if has_length(*SETUP, *STEP):
        raise NotStepwiseError("its arithmetic involves the number of rows")
    return tuple(
        name
        for name, output in derived_outputs(short).items()
        if short.sources(output) - {"position"} or has_length(output)
    )


def _check_causal(graph: Graph) -> None:
    """Raise `NotStepwiseError` unless the step observes y itself and forecasts it from the past."""
    spec = graph.fact("observation")
    if graph.sources(*SETUP, *STEP) & DATA:
        raise NotStepwiseError("it reads the data outside its step, as y[0] or y[t] does")
    if graph.sources("log_prior", "prior_tilt") - {"position"}:
        raise NotStepwiseError("a site after its scan depends on the scan's result")
    if "observed" in graph.outputs:
        observed = evaluator(graph, "observed")
        for y in [0.0, *probes.observations(64, spec.is_discrete)]:
            if not probes.same(observed(y=y), y):
                raise NotStepwiseError(f"its site {spec.site!r} observes a function of y")
    if "y" in graph.sources("at_point"):
        raise NotStepwiseError(
            f"the distribution of {spec.site!r} reads the value that it observes"
        )


def _trace_prior(tracer: Tracer, length: int) -> Graph:
    """Trace the model's first step with parameters from the prior, to find its sites and shapes."""

    def first_of_all_rows(carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        if {jnp.shape(leaf)[:1] for leaf in tree_leaves(rows)} != {(length,)}:
            raise NotStepwiseError("its scan does not run over every row of y")
        return _first_row(carry, rows)

    def outputs(all_y: Array, all_x: Array, key: Array, normals: Array) -> dict[str, PyTree]:
        run = tracer.call(StepHandler(None, key, normals, choose=first_of_all_rows), all_y, all_x)
        if run.phase == "before":
            raise NotStepwiseError("it does not call NumPyro's scan")
        carry = _promoted_carry(run.first_carry, run.next_carry)
        if run.has_first_state and not run.latent:
            raise NotStepwiseError("it has a discrete parameter")
        return {
            **tracer.prior_outputs(run),
            "derives_rows": Fact(not all(leaf is all_y or leaf is all_x for leaf in run.rows)),
            "rows": run.rows,
            "latent": run.latent,
            "first_carry": run.first_carry,
            "has_first_state": Fact(run.has_first_state),
            "carry": (carry, 0) if run.has_first_state else carry,
            "log_density": log_prob(_observations(run)[0]),
        }

    return tracer.trace(outputs, length, normals=tracer.shaped(NORMALS))


def _step_outputs(
    tracer: Tracer,
    prior: Graph,
    columns: Iterable[ObservedColumn] | None,
    *,
    position: Array,
    carry: PyTree,
    y: Array,
    x: Array,
    point: Array,
    key: Array,
    all_y: Array,
    all_x: Array,
) -> dict[str, PyTree]:
    """Run one step of the model, and return the outputs `SETUP` and `STEP`.

    `prior` is the trace of a draw from the prior. Unless `columns` is None, the outputs include a
    draw of y and of those covariates.
    """
    real = tracer.real
    handler = partial(StepHandler, position, key)
    state = carry
    if prior.fact("has_first_state"):
        start = tracer.call(handler(choose=_first_row), all_y, all_x)
        state, has_begun = carry
        state = tree_map(partial(jnp.where, has_begun), state, start.first_carry)
        # Any other use of the first state then shows as a read of the data, which is refused.
        handler = partial(handler, marker=all_y[0].astype(int))
    derived = None
    if prior.fact("derives_rows"):
        # Run the model on this row alone, to see what it passes to its scan.
        alone = tracer.call(handler(choose=_first_row), y[None], x[None])
        derived = [leaf[0] for leaf in alone.rows]

    def this_row(_: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = tree_flatten(rows)
        pairs = zip(leaves, derived or [x] * len(leaves), strict=True)
        row = [y if leaf is all_y else value for leaf, value in pairs]
        return state, structure.unflatten(row)  # type: ignore[attr-defined]

    def as_carry(values: PyTree) -> list[PyTree]:
        return [tree_map(lambda value, like: jnp.asarray(value, like.dtype), values, carry)]

    run = tracer.call(handler(choose=this_row), all_y, all_x)
    if run.has_first_state:
        run.first_carry = tree_map(jnp.zeros_like, carry)
        run.next_carry = run.next_carry, 1
    observations = _observations(run)
    target = next((site for site in observations if site["value"] is y), observations[0])
    further = [site for site in observations if site is not target]
    forecast = scalar_dist(target)
    mean, variance, states_moments = moments(forecast)
    density = log_density(forecast, y)
    tilts = [log_prob(site) for site in run.observed.values() if site is not target]
    if target["scale"] is not None:
        tilts.append((target["scale"] - 1) * density)
    outputs = {
        **tracer.setup_outputs(run),
        "observation": Fact(
            ObsSpec(target["name"], is_discrete(forecast), states_moments, support_ends(forecast))
        ),
        "further_values": [real(site["value"]) for site in further],
        "first_carry": as_carry(run.first_carry),
        "carry": as_carry(run.next_carry),
        "log_density": real(density),
        "tilt": [real(sum(tilts))] if tilts else [],
        "broken": is_invalid(forecast),
        "at_point": real(log_density(forecast, point)),
        "moments": [real(mean), real(variance)],
        "tracked": map_values(real, run.tracked),
    }
    if target["value"] is not y:
        outputs["observed"] = real(target["value"])
    if columns is not None:
        outputs["draw"] = real(run.draw_number(forecast))
        outputs |= tracer.column_draws(run, further, columns, scalar_dist)
    return outputs


def _observations(run: StepHandler) -> list[Site]:
    """Return the step's observed sites other than factors, of which there must be at least one."""
    observations = [site for site in run.observed.values() if not is_factor(site)]
    if not observations:
        raise NotStepwiseError("its step has no observed site")
    return observations


def _first_row(carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """Return a scan's first carry and its first row."""
    return tree_map(jnp.asarray, carry), tree_map(lambda leaf: leaf[0], rows)


def _promoted_carry(first: PyTree, following: PyTree) -> PyTree:
    """Return the next carry in a type that also holds the first, which may have been an integer.

    Raise `InputError` if the step changes the carry's shape.
    """
    before = tree_map(jnp.shape, first)
    after = tree_map(jnp.shape, following)
    if before != after:
        raise InputError(
            f"The carry changes shape: it enters the step as {before} and leaves as {after}. "
            "Start it in the shape that the step returns, and keep a window at a fixed length. "
            'A list of columns makes x_t a vector; columns="name" makes it one number.'
        )
    return tree_map(lambda old, new: jnp.array(new, jnp.result_type(old, new)), first, following)
