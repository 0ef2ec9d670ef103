"""The command `smc-stack read`, which shows how a file is understood."""

from smc_stack.cli import flags
from smc_stack.cli.console import say
from smc_stack.cli.places import choose_source


def read(
    reading: flags.ReaderFlags, file: flags.Source = None, ticker: flags.Ticker = None
) -> None:
    """Print a file's returns as understood. Standard error says what was decided."""
    from smc_stack.reading.api import read_returns
    from smc_stack.reading.yahoo.history import daily_bars
    from smc_stack.saved.tables import to_csv

    source, name = choose_source(file, ticker)
    returns = read_returns(daily_bars(ticker, reading.start) if ticker else source, **reading.given)
    say(f"Read {name}: {returns.attrs['decided']}")
    print(to_csv(returns.to_frame()).decode(), end="")
