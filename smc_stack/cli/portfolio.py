"""The command `smc-stack portfolio`, which starts or continues a joint forecast of many assets."""

from pathlib import Path
from typing import Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import exit_if_alerted, progress, say
from smc_stack.cli.flags import flag
from smc_stack.cli.places import dependence_of, series_in
from smc_stack.notices import notices_in


def portfolio(
    sources: flags.SourceFlags,
    asked: flags.ManyRunsFlags,
    dependence: flags.DependenceFlags,
    reading: flags.ReaderFlags,
    strictness: flags.StrictFlags,
    out: Annotated[Path, flag("--out", "DIR", "The folder to write, or to continue.")],
    weights: Annotated[
        str | None, flag("--weights", "FILE", "Weights, values or quantities.  [default: equal]")
    ] = None,
    weights_column: Annotated[
        str | None, flag("--weights-column", "NAME", "The column of --weights to use, of several.")
    ] = None,
    calendar: Annotated[
        str | None, flag("--calendar", "weekdays|all", "The days on which the portfolio is valued.")
    ] = None,
    base_currency: Annotated[
        str | None, flag("--base-currency", "CODE", "Convert foreign holdings to this, as in USD.")
    ] = None,
    stress: Annotated[
        str | None, flag("--stress", "FILE", "A TOML file of shocks and of periods to replay.")
    ] = None,
    config: flags.ConfigFile = None,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    as_json: flags.Json = False,
) -> None:
    """Forecast many assets jointly, and their weighted sum. Run it again to add new days."""
    from smc_stack.cli.printing import print_json, print_portfolio
    from smc_stack.config import load
    from smc_stack.portfolio.core import data_of
    from smc_stack.runs.portfolios.folder import write_portfolio
    from smc_stack.runs.single.request import Monitor

    experts, combiner = dependence_of(dependence)
    request = asked.request(
        config=load(config),
        reading=reading.given,
        overwrite=overwrite,
        report=report,
        weights=weights,
        weights_column=weights_column,
        dependence=experts,
        dependence_combiner=combiner,
        stated_calendar=calendar,
        base_currency=base_currency,
        stress=stress,
    )
    series = series_in(sources, reading)
    steps = len(series) + 1  # one for each asset, and one for their dependence
    with progress(f"Forecasting {len(series)} assets, and then their sum", steps) as advance:
        written, outputs, change = write_portfolio(
            series,
            out,
            request,
            Monitor(say, announce=say),
            on_done=lambda: advance(1),
            keeps_history=False,
        )
    if table := data_of(written).holdings.table:
        say(f"Read {weights}: {table.description}.")
    if as_json:
        print_json(outputs.summary)
    else:
        print_portfolio(outputs, change)
    say(f"Wrote {out / 'report.html' if report else out}")
    exit_if_alerted(strictness, notices_in(outputs.summary))
