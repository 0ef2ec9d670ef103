"""Numbers in output tables are written as Python writes them, whatever the table's length."""

import numpy as np
import pandas as pd
import pytest

from smc_stack.saved.tables import lines_of, to_json


@pytest.mark.parametrize("rows", [10, 5000])
def test_numbers_of_every_size_keep_all_their_digits(rows):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal(rows) * 10.0 ** rng.integers(-25, 25, rows)
    numbers[:8] = np.nan, np.inf, -np.inf, 0.0, -0.0, 3.0, 1e-4, 1e16
    table = pd.DataFrame({"any": numbers, "short": numbers.round(3)})
    lines = lines_of(["t"] * rows, table).decode().splitlines()
    expected = [f"t,{a!r},{b!r}".replace("nan", "") for a, b in table.to_numpy().tolist()]
    assert lines == expected


def test_json_has_plain_numbers_and_null_for_those_that_are_not_finite():
    value = {"NaN": (np.nan, -np.inf, np.float32("nan")), 1: [np.int64(2), np.True_, 0.1 + 0.2]}
    expected = b'{"NaN": [null, null, null], "1": [2, true, 0.30000000000000004]}\n'
    assert to_json(value, indent=None) == expected
