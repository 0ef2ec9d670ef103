"""Seconds for SMC² in `particles` on stochastic volatility with leverage; data on stdin."""

import sys
import time

import numpy as np
import particles
from particles import distributions, smc_samplers, state_space_models

y, (outer, inner) = np.array(sys.stdin.read().split(), float), map(int, sys.argv[1:])
priors = {
    "mu": distributions.Normal(0.0, 1.2),
    "rho": distributions.Beta(15.0, 1.2),
    "sigma": distributions.Gamma(3.0, 12.0),
    "phi": distributions.Uniform(-1.0, 1.0),
}


def run(data: np.ndarray, count: int) -> float:
    model = smc_samplers.SMC2(
        ssm_cls=state_space_models.StochVolLeverage,
        prior=distributions.StructDist(priors),
        data=data,
        init_Nx=inner,
        len_chain=6,  # five moves
        wastefree=False,
    )
    start = time.perf_counter()
    particles.SMC(fk=model, N=count, ESSrmin=0.4).run()
    return time.perf_counter() - start


np.random.seed(0)
run(y[:10], 20)  # Numba compiles here
print(run(y, outer))
