from pathlib import Path

import numpy as np

import smc_stack as ss
from smc_stack.stack.core import data_of
from smc_stack.tracing.arguments import Call

ROOT = Path(__file__).parents[1]
ONE_GARCH = 'combiner = "bma"\n[experts.garch]\nmodel = "garch"\n'


def alone(expert, y, x=None, **settings):
    stack = ss.Stack({"it": expert}, "equal", **settings)
    stack.update(y, x)
    return stack


def traced(model, x_shape=(0,), is_built_in=False):
    from smc_stack.tracing.adapter import programs_of  # it imports NumPyro

    return programs_of(Call.of(model), x_shape, "float32", is_built_in)


def evidence(stack):
    return stack.health("it")["log_evidence"].iloc[-1]


def runner_and_state(stack):
    """Of the stack's first expert."""
    return data_of(stack).spec.runners[0], data_of(stack).expert_states[0].model


def draws(stack):
    runner, state = runner_and_state(stack)
    return {name: values[0] for name, values in runner.posterior(state).items()}


def assert_same_rows(first, second):
    for table in ("log_scores", "weights", "forecasts"):
        ours, theirs = getattr(first, table), getattr(second, table)
        assert ours.index.equals(theirs.index)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=0)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


class Fixed:
    """An expert that always forecasts one distribution."""

    columns = ()

    def __init__(self, law):
        self.law = law

    def init(self, key, y, x):
        return 0.0

    def predict(self, state, x):
        return self.law()

    def update(self, state, y, x):
        return state
