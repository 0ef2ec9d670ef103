"""Simulations of true hypotheses about overlapping windows.

For the rates in docs/validation.md, run `python -m tests.validation.overlap`.
At 5 and 21 rows, Diebold-Mariano at 5% rejected 3.5% to 5.2% of true hypotheses, the confidence set
at 10% rejected 5.8% to 9.8%, and the test of the breaches at 5% rejected 1.2% to 1.8%.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from smc_stack.validation import table
from smc_stack.validation.comparison import losses_of
from smc_stack.validation.entries import AlignedForecasts
from smc_stack.validation.pooling import pooled
from smc_stack.validation.rivals import normal_risks


def true_losses(random, horizon, rows, series=1):
    """Return the losses of two equally good forecasters of normal returns, correlated by a half.

    Each errs in its volatility by a tenth, for weeks at a time. The stack's `q01` is true.
    """
    time = pd.date_range("2000", periods=rows)
    shocks = random.normal(size=(series + 1, rows + horizon - 1))
    errors = sliding_window_view(random.normal(size=(2, rows + 9)), 10, axis=1).sum(axis=2)
    volatilities = np.sqrt(horizon) * np.exp(0.1 * errors / np.sqrt(10))
    forecasts = dict(zip(["stack", "historical"], map(normal_risks, volatilities), strict=True))
    truth = {"stack": normal_risks(np.full(rows, np.sqrt(horizon)))}
    by_series = {}
    for number, y in enumerate((shocks[0] + shocks[1:]) / np.sqrt(2)):
        windows = sliding_window_view(y, horizon).T
        losses = losses_of(AlignedForecasts(time, windows, forecasts, [], [], horizon))
        losses.values["breaches"]["stack"] = 1.0 * (windows.sum(axis=0) < truth["stack"]["q01"])
        by_series[str(number)] = losses
    return pooled(by_series) if series > 1 else losses


def rejection_rates(horizon, rows, trials, series=1, measures=("centred_qlike",)):
    """Return how often each test rejects: at 10% for the confidence set, and otherwise at 5%."""
    random = np.random.default_rng(0)
    rejections = []
    for _ in range(trials):
        losses = true_losses(random, horizon, rows, series)
        breaches = losses.values["breaches"]["stack"]
        rejected = {"breaches": table._breach_p_value(breaches, losses) < 0.05}
        for measure in measures:
            pairwise, in_set = table._p_values(losses, measure).values()
            if len(pairwise):
                rejected[f"{measure} dm"] = pairwise.min() < 0.05
                rejected[f"{measure} mcs"] = in_set.min() <= 0.1
        rejections.append(rejected)
    return pd.DataFrame(rejections).mean()


if __name__ == "__main__":
    for horizon, rows, series in (5, 2500, 1), (21, 2500, 1), (21, 420, 1), (21, 1250, 4):
        measures = "centred_qlike", "quantile_loss", "fz_loss"
        rates = rejection_rates(horizon, rows, 400 // min(series, 2), series, measures)
        print(f"horizon {horizon}, {rows} rows, {series} series:", rates.round(3).to_dict())
