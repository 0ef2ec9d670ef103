"""Rebuild the bundled S&P 500 closes from a wheel of skfolio.

pip download --no-deps skfolio
python data/rebuild_sp500.py skfolio-*.whl
"""

import sys
import zipfile
from pathlib import Path

import pandas as pd

with zipfile.ZipFile(sys.argv[1]) as wheel:
    member = wheel.open("skfolio/datasets/data/sp500_index.csv.gz")
    closes = pd.read_csv(member, compression="gzip", index_col=0, parse_dates=True).iloc[:, 0]
target = Path(__file__).parents[1] / "smc_stack" / "data" / "sp500.csv"
closes.loc["2015":"2019"].rename("close").rename_axis("date").to_csv(target)
