"""The choice of a mode for a NumPyro model, or an error that says why neither can run it.

A model runs in stepwise mode (`stepwise`) if its traces prove that one step of its scan is the same
model, and in whole-series mode (`series`) otherwise.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from smc_stack.errors import InputError
from smc_stack.tracing import series, stepwise
from smc_stack.tracing.arguments import Call
from smc_stack.tracing.handler import NotStepwiseError
from smc_stack.tracing.programs import Programs
from smc_stack.tracing.survey import Survey, survey_of
from smc_stack.tracing.tracer import ModelCodeError, Tracer

_FACTOR_CURE = """\
    def step(state, y_t):
        # In place of a term dist.Normal(mean, sd).log_prob(y_t) of the factor:
        numpyro.sample("y", dist.Normal(mean, sd), obs=y_t)
        return new_state, None

    scan(step, first_state, y)  # from numpyro.contrib.control_flow"""


def programs_of(
    model: Callable[..., object],
    x_shape: tuple[int, ...],
    dtype: str,
    is_built_in: bool = False,
) -> Programs:
    """Trace a NumPyro model for the filter, stepwise if possible and else on the whole series.

    `model` takes y and x, and `x_shape` is the shape of one row of x. If neither mode can run it,
    raise an `InputError` that says how to rewrite it.
    """
    tracer = Tracer(model, x_shape, np.dtype(dtype))
    try:
        return stepwise.programs_of(tracer, suits_any_length=is_built_in)
    except InputError as error:
        if is_built_in:
            raise
        stepwise_error = error
    try:
        survey = _survey_on_vector_or_column(tracer)
    except ModelCodeError:
        if isinstance(stepwise_error, NotStepwiseError | ModelCodeError):
            raise
        raise stepwise_error from None  # it says more than JAX's own complaint about the same fault
    _check_observes_y(survey)
    reason = "its scan does not take y one row at a time"
    if isinstance(stepwise_error, NotStepwiseError):
        reason = str(stepwise_error)
    return series.programs_of(survey, slower_because=reason)


def with_hamiltonian_moves(
    programs: Programs, model: Callable[..., object], x_shape: tuple[int, ...]
) -> Programs:
    """Return a stepwise model in whole-series mode, or unchanged if that cannot draw its states."""
    try:
        survey = _survey_on_vector_or_column(Tracer(model, x_shape, programs.dtype))
        return replace(series.programs_of(survey), stepwise=programs)
    except InputError:
        return programs


def resolve_data_argument(call: Call, x_shape: tuple[int, ...], dtype: str) -> Call:
    """Decide which argument takes y, when the argument names leave that in doubt.

    In `model(target, data)`, the name suggests `data`. But if no site observes `data` and one
    observes `target`, the returned call passes y as `target`.
    """

    def observes_y(call: Call) -> bool:
        tracer = Tracer(call, x_shape, np.dtype(dtype))
        return bool(survey_of(tracer).reading_y("value"))

    alternative = call.with_data_first()
    with suppress(InputError):
        if alternative and not observes_y(call) and observes_y(alternative):
            return alternative
    return call


def _survey_on_vector_or_column(tracer: Tracer) -> Survey:
    """Survey a model's sites. It gets y as a column if it fails on a vector but runs on that."""
    try:
        return survey_of(tracer)
    except ModelCodeError:
        with suppress(ModelCodeError):
            survey = survey_of(replace(tracer, model=lambda y, x: tracer.model(y[:, None], x)))
            # A column broadcasts with a vector of any length, which would hide the fault.
            sizes = [survey.shapes[f"density:{name}"].size for name in survey.reading_y("value")]
            if max(sizes, default=0) <= survey.length:
                return survey
        raise


def _check_observes_y(survey: Survey) -> None:
    """Raise `InputError` if no site observes y, naming any factor that reads it."""
    if survey.reading_y("value"):
        return
    factors = survey.reading_y("density")
    if not factors:
        raise InputError(
            "No site observes the data, so the model predicts nothing. Give one of them obs=y. If "
            'the data go to another argument, name it: SMC(model, data="name").'
        )
    raise InputError(
        f"The data enter only through the factor {factors[0]!r}. That is a number, summed or for "
        "each row, and a forecast needs each row's distribution. Delete the factor, and observe y "
        f"under the distribution whose log_prob it takes. That is the same model:\n{_FACTOR_CURE}"
    )
