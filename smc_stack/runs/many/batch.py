"""Split a request among many series, and run their jobs on a pool of workers."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace

from smc_stack.compute import usable_cores
from smc_stack.config import Config
from smc_stack.errors import InputError
from smc_stack.measures import is_joined
from smc_stack.reading.prices.covariates import offered_by
from smc_stack.reading.yahoo.server import RateLimitError
from smc_stack.runs.many.jobs import Done, Job, work
from smc_stack.runs.many.time_left import with_time_left
from smc_stack.runs.many.universe import Member
from smc_stack.runs.many.workers import open_pool
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.saved.contents import LeftBehindError
from smc_stack.saved.folder import HISTORY, TABLE

Finished = tuple[Job, Done | InputError]


def check_config(config: Config) -> None:
    """Refuse a mistake in the config once, and not as the fault of every series."""
    if any(traits.dated_inputs is not None for traits in config.spec().traits):
        raise InputError("Outside forecasts are of one series. Use `smc-stack forecast` for each.")


def series_requests(request: Request, members: Sequence[Member], monitor: Monitor) -> list[Request]:
    """Return each series' request, with its own data, announcements and splits."""
    symbols = [member.symbol for member in members]
    lists = [given.matched(symbols) for given in (request.announcements, request.splits) if given]
    for events in lists:
        monitor.say(events.description)
        events.name_unmentioned(symbols, monitor.say)
    if request.covariates:
        monitor.say(f"Read {', '.join(filter(is_joined, offered_by(request.covariates)))}.")
    return [
        replace(
            request,
            name=member.symbol,
            source=member.table,
            ticker=None if member.table else member.symbol,
            is_alone=False,
            **{events.what: events.of(member.symbol) for events in lists},
        )
        for member in members
    ]


def run_jobs(
    jobs: Sequence[Job],
    request: Request,
    monitor: Monitor,
    sign: str | None = None,
    work: Callable[[Job], Done] = work,
    is_brief: bool = False,
) -> Generator[Finished, None, None]:
    """Yield each job with its result. Workers that all see the file `sign` write that too.

    Work that `is_brief` is done in this process, unless the request asks for workers.
    """
    n_workers = min(request.workers or (0 if is_brief else usable_cores()), len(jobs))
    results = _results(jobs, request, n_workers, sign, work)
    return with_time_left(results, len(jobs), request.bank or request.config.bank, monitor.announce)


def _results(
    jobs: Sequence[Job],
    request: Request,
    n_workers: int,
    sign: str | None,
    work: Callable[[Job], Done],
) -> Iterator[Finished]:
    rate_limit: RateLimitError | None = None
    refused: list[Finished] = []

    def ready(large: list[str]) -> Iterator[Job]:
        """Yield one job at a time, since each may carry its saved state and these large files."""
        for job in jobs:
            try:
                if rate_limit and job.request.ticker:
                    raise InputError(f"It was not requested. {rate_limit}")
                yield job._replace(sign=sign) if sign or job.is_new else job.with_files(large)
            except InputError as error:
                refused.append((job, error))

    with open_pool(n_workers, request.scheduler) as pool:
        sign = sign if sign and pool.all_workers_see(sign) else None
        # A job that turns out to need the large files is sent again with them.
        for large in ([HISTORY] if request.report else [], [HISTORY, TABLE]):
            lacking = []
            for job, result in pool.run(work, ready(large)):
                if isinstance(result, RateLimitError):
                    rate_limit = rate_limit or result
                if isinstance(result, LeftBehindError):
                    lacking.append(job._replace(sign=None, sent=None))
                elif isinstance(result, Done | InputError):
                    yield job, result
                else:
                    yield job, InputError(repr(result)[:300])
            if not lacking:
                break
            jobs = lacking
            sign = None
    yield from refused
