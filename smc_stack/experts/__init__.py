"""Regression and classification experts, for tables of covariates or lags of a series."""

from smc_stack.experts.gaussian_process import GaussianProcess
from smc_stack.experts.linear import Linear
from smc_stack.experts.neural import NeuralNetwork

__all__ = ["GaussianProcess", "Linear", "NeuralNetwork"]
