"""The command `smc-stack update`, which continues a saved run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import exit_if_alerted, say, telling_of_compiling
from smc_stack.cli.flags import flag
from smc_stack.errors import InputError
from smc_stack.notices import notices_in

if TYPE_CHECKING:
    from smc_stack.runs.single.run import Run


def update(
    asked: flags.RunFlags,
    reading: flags.ReaderFlags,
    strictness: flags.StrictFlags,
    folder: flags.SavedFolder,
    file: flags.Source = None,
    config: flags.ConfigFile = None,
    combiner: flags.CombinerName = None,
    append: Annotated[
        bool, flag("--append", None, "The file has no dates, and every row of it is new.")
    ] = False,
    revise: flags.Revise = False,
    report: flags.Report = None,
    as_json: flags.Json = False,
) -> None:
    """Continue a saved run with the rows it has not seen. With no file: its first source again."""
    from smc_stack.cli.printing import print_json, print_run
    from smc_stack.config import load
    from smc_stack.runs.single.commit import Commit
    from smc_stack.runs.single.request import Monitor
    from smc_stack.runs.single.run import advance
    from smc_stack.runs.single.saved_run import SavedRun
    from smc_stack.runs.single.standing import standing_notices
    from smc_stack.saved.folder import opened
    from smc_stack.saved.published import check_kept

    with opened(folder) as held, telling_of_compiling():
        saved = SavedRun.read(held, str(folder))
        spec = saved.spec
        held.check_finished()
        if spec.is_alone:  # a portfolio's asset has no record
            check_kept(held, str(folder))
        keeps_experts = asked.bars in (None, spec.bars) and asked.bank in (None, spec.bank_in_use)
        if not (keeps_experts or revise):
            raise InputError(
                "A run keeps the experts that it began with, unless you pass --revise."
            )
        request = asked.request(
            config=load(config, combiner=combiner, tabular=spec.target is not None),
            name=spec.name,
            source=file,
            reading=reading.given,
            append=append,
            revise=revise,
            report=report,
        )
        run = advance(request, saved, Monitor(say))
        if run.status == "unchanged" and asked.position is None:
            tell = say if as_json else print
            tell("No new rows: the run is up to date, and nothing was changed.")
            if as_json:
                print_json(Commit.of(run).summary)
            exit_if_alerted(strictness, standing_notices(run))
            return
        commit = Commit.of(run, held)
        kept = "".join(f" The earlier forecasts are in {name}." for name in commit.copy_in(held))
        commit.write(held)
    (print_json if as_json else print_run)(commit.summary)
    say(_what_was_done(run, folder) + kept)
    exit_if_alerted(strictness, notices_in(commit.summary))


def _what_was_done(run: "Run", folder: Path) -> str:
    rerun = run.ran_again
    if rerun == run.stack.names:
        return f"Learned all {run.stack.steps:,} rows of {folder} again."
    if rerun is not None:
        ran = f"Only {', '.join(rerun)} ran" if rerun else "No expert ran again"
        return f"Revised {folder} from its stored forecasts. {ran}."
    if run.added:
        return f"Added {run.added:,} row(s) to {folder}"
    return f"No new rows. Wrote the files of {folder} again."
