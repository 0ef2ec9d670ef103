from pathlib import Path

import pytest


@pytest.fixture
def hold(cli):
    """Run the command on these prices and this text of holdings, with the instant bank."""

    def call(prices, weights, *flags, out="book"):
        prices.to_csv("prices.csv")
        Path("held.csv").write_text(weights)
        flags = "--weights", "held.csv", "--bank", "instant", "--out", out, "--no-report", *flags
        return cli("portfolio", "prices.csv", *flags)

    return call
