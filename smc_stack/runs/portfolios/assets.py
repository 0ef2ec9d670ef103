"""The runs of a portfolio's assets, and the forecasts that they give it."""

from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from smc_stack.config import Config
from smc_stack.containers import without_repeats
from smc_stack.errors import InputError, TooLittleDataError
from smc_stack.notices import Notice, collected, warn
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.inputs.panel import AssetForecasts
from smc_stack.runs.many.batch import run_jobs, series_requests
from smc_stack.runs.many.jobs import Job, folder_of
from smc_stack.runs.many.universe import folder_name
from smc_stack.runs.portfolios.asset import Asset
from smc_stack.runs.portfolios.series import Lineup, is_empty
from smc_stack.runs.single.commit import Commit
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.runs.single.run import Run, advance
from smc_stack.runs.single.standing import standing_notices
from smc_stack.saved.contents import Changes, Overlay
from smc_stack.saved.folder import ASSETS, opened
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.summary.outputs import next_forecast

_FEW_ASSETS = 20  # whose quick jobs take less time than workers do to start
_Results = Generator[tuple[str, Sequence[Notice] | InputError]]
"""Each asset's symbol, with the warnings of its run or the error that stopped it."""


@dataclass
class Assets:
    """The runs of a portfolio's assets, as one call changes them.

    A call that finds none here gives them to workers, and one that does goes on in this process.
    """

    config: Config
    by_symbol: dict[str, Asset] = field(default_factory=dict)
    out: Path = Path()
    """The portfolio's folder, from which any other run is read."""
    stage: Callable[..., None] | None = None
    """Stages changes to that folder. Without it, nothing is written."""
    keeps_history: bool = True
    """Whether the runs keep their past forecasts, which only a later update in memory needs."""
    forecasts: dict[str, AssetForecasts] = field(default_factory=dict)
    """Those of the runs that this call has advanced, until the portfolio takes them."""
    left_out: dict[str, str] = field(default_factory=dict)

    def copy(self) -> "Assets":
        """Return the same runs, to go on in memory and leave these as they are."""
        return Assets(self.config, dict(self.by_symbol))

    def asset_stack(self, symbol: str) -> StackData:
        return self.by_symbol[symbol].live_stack(self.config)

    def files_of(self, symbol: str) -> Changes:
        """Return all the files of an asset's folder."""
        saved = self.by_symbol[symbol].run
        return Commit.of(
            Run(saved.spec, self.asset_stack(symbol), saved.prices, saved.traded)
        ).files

    def update_runs(
        self,
        lineup: Lineup,
        request: Request,
        known: Collection[str],
        monitor: Monitor,
        on_done: Callable[[], None],
    ) -> None:
        """Start or continue each series' run. Those `known` from earlier calls must not fail."""
        holdings = lineup.holdings
        for member in filter(is_empty, lineup.series):
            self._fail(member.symbol, TooLittleDataError("It has no values."), known, holdings)
        series = [member for member in lineup.series if not is_empty(member)]
        requests = series_requests(request, series, monitor)
        if self.by_symbol:
            results = self._in_this_process(requests)
        else:
            jobs = [
                Job(asked, str(folder_of(self.out / ASSETS, asked.name)), asked.name not in known)
                for asked in requests
            ]
            results = self._on_workers(jobs, request, monitor)
        with closing(results):
            for symbol, result in results:
                if isinstance(result, InputError):
                    self._fail(symbol, result, known, holdings)
                else:
                    for notice in result:
                        severity = notice.severity if holdings.holds(symbol) else "warning"
                        notice._replace(severity=severity).of_series(symbol).issue()
                on_done()

    def _in_this_process(self, requests: Sequence[Request]) -> _Results:
        for request in requests:
            symbol = request.name
            earlier = self.by_symbol.get(symbol)
            try:
                with collected() as warned:
                    run = advance(request, earlier and earlier.run)
                    forecast = next_forecast(run.stack, run.coming)
                    self._keep(symbol, Asset.of(run, forecast), standing_notices(run, forecast))
                yield symbol, without_repeats(warned)
            except InputError as error:
                yield symbol, error

    def _on_workers(self, jobs: Sequence[Job], request: Request, monitor: Monitor) -> _Results:
        is_instant = (request.bank or self.config.bank) == "instant"
        is_daily = not (request.revise or any(job.is_new for job in jobs))
        is_brief = len(jobs) <= _FEW_ASSETS and (is_instant or is_daily)
        for job, done in run_jobs(jobs, request, monitor, is_brief=is_brief):
            symbol = job.request.name
            if isinstance(done, InputError):
                yield symbol, done
                continue
            asset = self._read(symbol, done.commit, job.is_new)
            if not self.stage:
                asset = asset._replace(run=asset.run._replace(stack=asset.live_stack(self.config)))
            self._keep(symbol, asset, done.standing)
            yield symbol, done.warnings

    def _read(self, symbol: str, commit: Commit | None = None, is_new: bool = False) -> Asset:
        """Return an asset as its folder holds it after any `commit`, which is staged."""
        path = self.out / ASSETS / folder_name(symbol)
        with nullcontext() if is_new else opened(path) as folder:
            changes = commit.files if commit else {}
            if commit and self.stage:
                self.stage(changes | (commit.copy_in(folder) if folder else {}), asset=path.name)
            return Asset.read(Overlay(changes, folder), str(path))

    def _keep(self, symbol: str, asset: Asset, standing: Sequence[Notice]) -> None:
        """Store an asset and its forecasts. `standing` notices follow from its run's state."""
        self.forecasts[symbol] = asset.forecasts(standing)
        self.by_symbol[symbol] = asset if self.keeps_history else asset.without_history()

    def _fail(
        self, symbol: str, error: InputError, known: Collection[str], holdings: Holdings
    ) -> None:
        """Leave out an asset whose run failed, or raise if the portfolio cannot do without it."""
        if isinstance(error, TooLittleDataError):
            if symbol in known:  # a file of new rows, in which it has none
                return
        elif symbol in known or holdings.holds(symbol):
            raise InputError(f"{symbol}: {error} The portfolio is unchanged.")
        self.left_out[symbol] = str(error)
        holdings.check_forecast(self.left_out)
        warn(
            "asset_left_out",
            f"{symbol} is left out, and joins when one call has enough of its prices. {error}",
            symbol,
        )

    def pop_forecasts(self, symbol: str, with_notices: bool) -> AssetForecasts:
        """Return an asset's forecasts and drop them here, even if this call has not updated it.

        For its notices its experts must be rebuilt, which merely opening a portfolio avoids.
        """
        if symbol not in self.forecasts:
            asset = self.by_symbol.get(symbol) or self._read(symbol)
            # The notices that follow from the run's state, whichever call left it so.
            standing = []
            if with_notices:
                with suppress(InputError):  # the call lacks its user's code
                    run = Run(asset.run.spec, asset.live_stack(self.config), asset.run.prices)
                    # Its next forecast is kept, though covariates that are known ahead are not.
                    standing = [n for n in standing_notices(run) if n.code != "no_forecast"]
            self._keep(symbol, asset, standing)
        return self.forecasts.pop(symbol)
