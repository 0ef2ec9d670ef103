"""Built-in models that differ only in their priors' numbers compile once."""

import numpyro.distributions as dist
import pytest
from helpers import alone, draws, traced

import smc_stack as ss


@pytest.mark.parametrize(
    "prior",
    [
        lambda n: f"Beta({n}, 20)",
        lambda n: f"Uniform(0, 0.{n})",
        lambda n: dist.TruncatedNormal(n / 100, 0.1, low=0.0, high=1.0),
        lambda n: n / 100,
    ],
)
def test_other_numbers_give_the_same_graphs(prior):
    models = (ss.models.garch(priors={"alpha": prior(n)}) for n in (2, 3))
    one, other = (traced(model, is_built_in=True) for model in models)
    assert all(getattr(one, p).graph == getattr(other, p).graph for p in ("prior", "setup", "step"))


@pytest.mark.thorough
def test_each_model_still_uses_its_own_numbers(returns):
    for a, b in [(200, 1800), (400, 1600)]:
        stack = alone(ss.SMC(ss.models.garch(priors={"alpha": f"Beta({a}, {b})"})), returns[:40])
        assert draws(stack)["alpha"].mean() == pytest.approx(a / 2000, abs=0.005)
    y = returns[:60]
    for decay in (0.9, 0.97):
        stack = alone(ss.SMC(ss.models.ewma(mean="zero", priors={"decay": decay})), y)
        variance = y[:30].var(ddof=0)
        for value in y:
            variance = decay * variance + (1 - decay) * value**2
        assert stack.predict().std() == pytest.approx(variance**0.5, rel=1e-3)
