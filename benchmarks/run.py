"""Run the benchmarks. Each compares with a peer, or with itself, in the same run.

python benchmarks/run.py [NAME]... [--series FILE...] [--bars FILE...] [--intraday FILE...]
"""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import accuracy
import banks
import combining
import common
import covariates
import daily
import desk
import filtering
import jax
import portfolios
import revising
import rivals
import scaling
import walking

BENCHMARKS = {
    "accuracy": accuracy.against_arch,
    "rivals": rivals.by_kind,
    "validate": rivals.speed,
    "bars": accuracy.bars,
    "covariates": covariates.gain_and_time,
    "banks": banks.accuracy,
    "frequencies": banks.other_data,
    "horizons": walking.accuracy,
    "weeks": walking.one_series,
    "walk": walking.speed,
    "universe": walking.memory,
    "instant": banks.speed,
    "markets": accuracy.market_layer,
    "announcements": accuracy.announcements,
    "richer": accuracy.richer_models,
    "filter": filtering.one_filter,
    "replay": filtering.replay,
    "modes": filtering.modes,
    "tables": filtering.tables,
    "live": filtering.live_step,
    "paths": filtering.paths,
    "latent": filtering.latent,
    "ons": combining.ons,
    "command": scaling.whole_command,
    "reader": scaling.reader,
    "long": scaling.long_stream,
    "forgetting": scaling.forgetting,
    "million": scaling.million_steps,
    "update": daily.one_update,
    "panel": daily.panel_update,
    "swap": revising.swap,
    "shortcuts": revising.shortcuts,
    "cluster": daily.cluster,
    "joint": portfolios.against_multiarch,
    "portfolios": portfolios.risk,
    "simulation": portfolios.simulation_error,
    "covariances": desk.covariances,
    "desk": desk.one_day,
    "assets": portfolios.many_assets,
    "portfolio_update": portfolios.update_in_memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--series", type=Path, nargs="+", default=[], help="prices, for accuracy")
    parser.add_argument("--bars", type=Path, nargs="+", default=[], help="with bars or a measure")
    parser.add_argument("--banks", nargs="+", default=["instant", "lean", "default"])
    parser.add_argument("--implied", type=Path, help="an implied volatility to go with --bars")
    parser.add_argument("--pairs", type=Path, nargs="+", default=[], help="prices, covariates, ...")
    parser.add_argument("--dates", type=Path, help="symbol,date of earnings, to go with --bars")
    parser.add_argument("--arch", action="store_true", help="compare --bars with arch too")
    parser.add_argument("--intraday", type=Path, nargs="+", default=[], help="prices, for markets")
    parser.add_argument("--long-series", type=Path, help="real prices for the long stream")
    parser.add_argument("--panels", type=Path, nargs="+", default=[], help="prices of many assets")
    parser.add_argument("--corpus", type=Path, help="Parquet prices, in a folder for each kind")
    parser.add_argument("--assets", type=int, default=200)
    parser.add_argument("--keep", type=Path, help="a folder for the runs, which later calls reuse")
    parser.add_argument("--cluster-series", type=int, default=1000)
    parser.add_argument("--days", type=int, default=500, help="of each simulated series")
    parser.add_argument("--particles-python", help="an interpreter with the package `particles`")
    parser.add_argument("--release", type=Path, help="an earlier release's source, to compare with")
    parser.add_argument("--picture", type=Path, help="a PNG of command, weeks, update and live")
    options = parser.parse_args()
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = options.keep or Path(scratch)
        options.scratch.mkdir(exist_ok=True)
        for name in options.names or BENCHMARKS:
            print(name, flush=True)
            BENCHMARKS[name](options)
    if options.picture:
        common.draw_headlines(options.picture)
