"""The command `smc-stack train`, which trains weights for the pretrained expert."""

from pathlib import Path
from typing import Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import say
from smc_stack.cli.flags import argument, flag
from smc_stack.errors import InputError
from smc_stack.report.wording import number


def train(
    reading: flags.ReaderFlags,
    folder: Annotated[Path, argument("DIR", "A folder of price files.")],
    out: Annotated[Path, flag("--out", "FILE", "The file of weights to write, such as mine.npz.")],
    cutoff: Annotated[
        list[str] | None,
        flag(
            "--cutoff",
            "DATE",
            "Train a set on the rows before this. Repeatable.  [default: several]",
        ),
    ] = None,
    steps: Annotated[
        int, flag("--steps", "N", "The most batches for each set.  [default: 16,000]")
    ] = 16_000,
    seed: flags.Seed = None,
    overwrite: Annotated[bool, flag("--overwrite", None, "Replace the file if it exists.")] = False,
) -> None:
    """Train the network on your own series. It is validated on later years of others."""
    from smc_stack.cli.printing import print_table
    from smc_stack.reading.tables.options import Options
    from smc_stack.runs.training import read_folder, trained
    from smc_stack.saved.archive import write_arrays

    if out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out} exists. Name another file, or pass --overwrite to replace a file.")
    out.parent.mkdir(parents=True, exist_ok=True)
    say(f"Reading {folder} ...")
    corpus = read_folder(folder, Options(**reading.given), say)
    sets, validation = trained(corpus, cutoff or [], seed or 0, steps, say)
    unfinished = out.with_name(f".{out.name}.partial")
    unfinished.write_bytes(write_arrays(sets.packed()))
    unfinished.replace(out)
    rows = [
        [date, f"{n_trained:,}", f"{n_validated:,}", *(number(gain, "+.4f") for gain in gains)]
        for date, n_trained, n_validated, *gains in validation
    ]
    print_table(
        ["cut-off", "rows trained", "rows validated", "over untrained", "over shipped"], *rows
    )
    print("The gains are in the mean log score, on other series, from each cut-off to the next.")
    say(f'Wrote {out}. To use it, give an expert model = "pretrained" and weights = "{out.name}".')
