"""The commands that show how a file or a model is understood."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from smc_stack.cli import flags
from smc_stack.cli.console import say
from smc_stack.cli.flags import flag, with_reader_flags
from smc_stack.cli.forecasting import choose_source
from smc_stack.errors import InputError


@with_reader_flags()
def read(reading: dict[str, Any], file: flags.Source = None, ticker: flags.Ticker = None) -> None:
    """Print time,return as understood, and on standard error what was decided."""
    from smc_stack.io.returns import read_returns
    from smc_stack.io.yahoo import daily_bars
    from smc_stack.storage.formats import to_csv

    source, name = choose_source(file, ticker)
    returns = read_returns(
        daily_bars(ticker, reading.get("start")) if ticker else source, **reading
    )
    say(f"Read {name}: {returns.attrs['decided']}")
    sys.stdout.write(to_csv(returns.to_frame()).decode())


@with_reader_flags()
def check(
    reading: dict[str, Any],
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            help="file.py:name, a built-in model's name, or a TOML config.",
            show_default=False,
        ),
    ],
    file: flags.Source = None,
    scale: Annotated[
        str | None, flag("--scale", "NUMBER|auto", "What the model sees the data divided by.")
    ] = None,
    covariates: flags.Covariates = None,
    nuts: Annotated[bool, flag("--nuts", None, "Also compare the posterior with NUTS.")] = False,
    seed: flags.Seed = None,
) -> None:
    """List a model's sites, and check its scale and causality. Exit status 1 means a problem."""
    from smc_stack import config as configs
    from smc_stack.checks.model import check_model
    from smc_stack.io.options import Options
    from smc_stack.io.returns import checked
    from smc_stack.runs import daily
    from smc_stack.runs.cache import use_compile_cache
    from smc_stack.smc.expert import SMC
    from smc_stack.stack.core import Stack

    use_compile_cache()
    if model.endswith(".toml"):
        if scale:
            raise InputError("A config sets each expert's scale itself. Leave out --scale.")
        experts = configs.load(model).experts
    else:
        keys: dict[str, Any] = {"model": model}
        if scale:
            keys["scale"] = (
                float(scale) if scale.replace(".", "", 1).replace("e-", "", 1).isdigit() else scale
            )
        experts = {model: configs.expert_from(keys, configs.Modules(Path()), tabular=False)}
    filters = {name: expert for name, expert in experts.items() if isinstance(expert, SMC)}
    if not filters:
        raise InputError(
            f"{model} has no NumPyro model. Test other experts with check_expert in Python."
        )
    series = checked(daily.read_source(choose_source(file, None)[0], None, Options(**reading)))
    returns, has_problems = series.returns, False
    for name, expert in filters.items():
        stack = Stack({name: expert}, "equal")
        x = daily.covariates_for(
            stack, series, covariates if expert.columns else None, len(returns)
        )
        found = check_model(
            expert,
            returns,
            None if x is None else x.set_axis(returns.index),
            nuts=nuts,
            seed=seed or 0,
        )
        print(f"{name}\n{found}\n")
        has_problems |= bool(found.problems)
    raise typer.Exit(int(has_problems))
