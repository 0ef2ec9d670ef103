"""What a desk runs: covariances for every date, and one morning's portfolio."""

import subprocess
import sys
from argparse import Namespace
from functools import partial

import arch_script
import daily
import numpy as np
import pandas as pd
from common import command, drifting_returns, seconds, show
from scipy.stats import multivariate_normal
from sklearn.covariance import ledoit_wolf

import smc_stack as ss

_DAYS = 2000
_HOLDINGS = """symbol,quantity,currency
A,1000,USD
B,2000,USD
C,-800,USD
D,900,EUR
E,2000,GBP
F,50000,JPY
CASH EUR,50000,EUR
"""
_STRESS = """yen = { shock = { USDJPY = -0.05 } }
two = { shock = { A = -0.15, B = -0.15 } }
spring = { start = 2020-02-19, end = 2020-03-23 }
summer = { start = 2016-06-23, end = 2016-06-27 }
"""


def covariances(options: Namespace) -> None:
    """Gaussian scores of the last 2,000 days, and minimum-variance weights set every 21."""
    for path in options.panels:
        returns = pd.read_csv(path, index_col=0, parse_dates=True).pct_change()[1:]
        portfolio = ss.run_portfolio(path, bank="instant")
        took = seconds(portfolio.covariances, 3)
        show(f"{path.name}: every one-day covariance", took, "s")
        show("  over B", took / daily.five_fits(), "x")
        origins = returns.index[-_DAYS - 1 : -1]
        table = portfolio.covariances()
        scores = [
            multivariate_normal.logpdf(outcome, cov=table.loc[origin])
            for origin, outcome in zip(origins, returns[-_DAYS:].to_numpy(), strict=True)
        ]
        show("  mean Gaussian log score", np.mean(scores))
        monthly = portfolio.covariances(21, start=origins[0], every=21)
        matrices = {
            "ours": [monthly.loc[origin] for origin in origins[::21]],
            "Ledoit-Wolf": [ledoit_wolf(returns[:origin][-250:])[0] for origin in origins[::21]],
        }
        for name, by_month in matrices.items():
            weights = np.linalg.inv(by_month).sum(axis=2)
            weights /= weights.sum(axis=1, keepdims=True)
            gains = (returns[-_DAYS:] * weights.repeat(21, axis=0)[:_DAYS]).sum(axis=1)
            show(f"  minimum variance, {name}: volatility", 100 * gains.std() * 252**0.5, "%")
            show("    turnover a month", abs(np.diff(weights, axis=0)).sum(axis=1).mean())


def one_day(options: Namespace) -> None:
    """Nine series in four currencies, with a horizon, four stress tests and the page."""
    folder = options.scratch
    names = [*"ABCDEF", "EURUSD", "GBPUSD", "USDJPY"]
    returns = drifting_returns(25_000).to_numpy().reshape(10, -1).T
    prices = pd.DataFrame(
        100 * np.exp(0.7 * (returns[:, :1] + returns[:, 1:]).cumsum(axis=0)),
        pd.bdate_range("2015", periods=2500, name="date"),
        names,
    )
    (folder / "held.csv").write_text(_HOLDINGS)
    (folder / "stress.toml").write_text(_STRESS)
    daily.BARS.to_csv(folder / "peer.csv")
    peer = [sys.executable, arch_script.__file__, folder / "peer.csv"]
    flags = [
        *("--weights", folder / "held.csv", "--stress", folder / "stress.toml"),
        *("--base-currency", "USD", "--bank", "instant", "--horizon", 10, "--out", folder / "desk"),
    ]
    times = []
    for days in range(2495, 2501):
        prices[:days].to_csv(folder / "nine.csv")
        took, _ = command("portfolio", folder / "nine.csv", *flags)
        times.append(
            (took, seconds(partial(subprocess.run, peer, capture_output=True, check=True)))
        )
    ours, theirs = np.median(times[1:], axis=0)
    show("a day of nine series", ours, "s")
    show(f"  over S ({theirs:.2f} s)", ours / theirs, "x")
