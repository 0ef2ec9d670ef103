"""Backtests and comparisons, for forecasts from this library or any other."""

from smc_stack.evaluation.backtests import christoffersen, kupiec, shortfall_test, traffic_light
from smc_stack.evaluation.comparison import TestResult, diebold_mariano

__all__ = [
    "TestResult",
    "christoffersen",
    "diebold_mariano",
    "kupiec",
    "shortfall_test",
    "traffic_light",
]
