"""A stack as settings in JSON, and arrays that need no pickle.

`state.json` has the settings, and the checksums of four more files:

- `state.npz` does not grow with the rows. Its one member, `block`, holds the arrays `combiner`;
  the market layer's, under `market/`; the summary's running sums, under `totals/`; the `next`
  forecast's moments and quantiles; experts' trained weights or outside forecasts, under
  `attachment<position>/`; and under `expert<position>/` each one's `state/`, `log_factor` and, for
  users' code, `fingerprint`. If the latest move may be a bad price, the combiner and the experts
  from before it lie under `before_suspect/`.
- `observed.bin` has a record of `time`, `y` and `x` for each observation. With the market layer,
  `lessons` has the value that the experts learned and the row's factor.
- `history.bin` has the scored rows' `log_scores`, `weights` and `forecasts/<column>`, and the
  filters' diagnostics under `expert<position>/records/`.
- `table.bin` has the forecast table: the market layer's `decisions`, and under `expert<position>/`
  each one's `update_scores` and tabulated distributions. It may lack the first rows, or be
  missing altogether, since a replay gives it again.

An update verifies the checksums of the last two, and adds a block to each without parsing them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import NamedTuple
from zlib import crc32

import numpy as np

from smc_stack import __version__
from smc_stack.aliases import JSON, Arrays
from smc_stack.containers import map_values, only_keys
from smc_stack.experts.runner import Attachment
from smc_stack.market.layer import Market
from smc_stack.named_arrays import prefixed, under
from smc_stack.notices import Notice, warn
from smc_stack.saved import archive, blocks, legacy, market
from smc_stack.saved.archive import (
    not_as_written,
    read_arrays,
    read_blocks,
    read_notes,
    read_rows,
    verified,
    write_arrays,
    write_block,
    write_notes,
    write_rows,
)
from smc_stack.saved.blocks import Checksum
from smc_stack.saved.contents import Changes, Contents, End, change_to
from smc_stack.saved.folder import ARRAYS, HISTORY, OBSERVED, STATE, TABLE
from smc_stack.saved.times import pack_times, unpack_times
from smc_stack.series import Observations

FORMAT = 4
_AS_THEY_ARE = ("steps", "gaps", "failures", "has_prices", "covariates", "untabulated")


class Settings(NamedTuple):
    """A stack's settings as plain data. Users' code is never saved, and is None here."""

    seed: int
    warmup: int
    forecasts: bool
    combiner: JSON | None
    """The config keys that rebuild it."""
    experts: dict[str, JSON]
    """The same for each expert. For users' code, "model" is None."""
    market: bool
    first_format: int
    levels: list[float]
    announcements: Sequence[tuple[int, str]]
    """Each one's date, in days since 1970, and its kind."""


class SavedTotals(NamedTuple):
    """The running sums behind a run's summary, as plain data."""

    notes: JSON
    arrays: Arrays


class Stored(NamedTuple):
    """What a folder already holds of a run, so that an update need only add to it."""

    observed: bytes
    history: Checksum
    table: Checksum | None
    untabulated: int
    tables: dict[str, End]
    """How each CSV file ends."""
    totals: SavedTotals


@dataclass
class Snapshot:
    """All that is saved of a stack, as plain data."""

    settings: Settings
    steps: int
    gaps: int
    failures: Mapping[str, str]
    has_prices: bool
    covariates: JSON | None
    untabulated: int
    """How many of the first scored rows the forecast table lacks."""
    advice: Mapping[str, Notice]
    """The advice in each expert's state, by the prefix of that state's arrays."""
    arrays: Arrays
    """The states of the combiner and of the experts, under their names in `state.npz`."""
    attachments: Mapping[str, Attachment]
    """By name, for the experts that have one."""
    seen: Observations | None = None
    values: np.ndarray | None = None
    """With the market layer: for each observation, the value that was learned and its factor."""
    market: Market | None = None
    history: Callable[[], Arrays] | None = None
    table: Callable[[], Arrays] | None = None
    """Functions for the arrays of `history.bin` and `table.bin`, which are read only if needed."""
    totals: SavedTotals | None = None
    stored: Stored | None = None
    """If it is set when a snapshot is written, `history` and `table` hold only the added rows."""
    has_whole_tables: bool = True
    """Whether the folder's CSV files are as they were written."""
    may_be_misread: bool = False
    """Whether it was saved by version 1.0, which did not run every model as it is written."""

    @property
    def is_started(self) -> bool:
        return "expert0/log_factor" in self.arrays


def write(snapshot: Snapshot, tables: Mapping[str, End]) -> Changes:
    """Return the changes to a folder that save a snapshot, beside CSV files that end so."""
    notes = {
        "format": FORMAT,
        "written_by": __version__,
        "settings": snapshot.settings._asdict(),
        "started": snapshot.is_started,
        **only_keys(vars(snapshot), _AS_THEY_ARE),
        "advice": snapshot.advice,
        "tables": tables,
    }
    content = _packed_arrays(snapshot, notes)
    return _written_rows(snapshot, notes) | {ARRAYS: content, STATE: write_notes(notes)}


def _written_rows(snapshot: Snapshot, notes: JSON) -> Changes:
    """Return the changes to the files that grow with the rows, and describe them in `notes`."""
    stored = snapshot.stored
    observed = b""
    fields = notes["times"] = None
    if seen := snapshot.seen:
        columns = seen._asdict()
        columns["time"], notes["times"] = pack_times(seen.time)
        if snapshot.values is not None:
            columns["lessons"] = snapshot.values
        observed, fields = write_rows(columns)
    files: Changes = {OBSERVED: change_to(stored and stored.observed, observed)}
    notes["observed"] = {"fields": fields, "crc": crc32(observed)}
    for file, key in ((HISTORY, "history"), (TABLE, "table")):
        notes[key] = stored and getattr(stored, key)
        if added_rows := getattr(snapshot, key):
            files[file], notes[key] = blocks.write(added_rows(), notes[key])
        elif not notes[key]:
            files[file] = b""
    return files


def _packed_arrays(snapshot: Snapshot, notes: JSON) -> bytes:
    """Return the content of `state.npz`, and describe it in `notes`."""
    notes["totals"], totals = snapshot.totals or (None, {})
    notes["market"], of_market = market.pack(snapshot.market) if snapshot.market else (None, {})
    arrays = snapshot.arrays | prefixed("totals/", totals) | prefixed("market/", of_market)
    times = notes["attachments"] = dict.fromkeys(snapshot.attachments)
    for position, (name, attachment) in enumerate(snapshot.attachments.items()):
        arrays |= prefixed(f"attachment{position}/", attachment)
        if "time" in attachment:
            arrays[f"attachment{position}/time"], times[name] = pack_times(attachment["time"])
    block = write_block(dict(sorted(arrays.items())))
    content = write_arrays({"block": np.frombuffer(block, np.uint8)})
    notes["sha256"] = sha256(content).hexdigest()
    return content


def read(folder: Contents, where: str) -> Snapshot:
    """Return the snapshot in a folder of any format. `where` names that folder in errors."""
    notes = read_notes(folder, STATE, where, FORMAT)
    with archive.reading(where, f"{STATE} or {ARRAYS}"):
        arrays = read_arrays(verified(folder, ARRAYS, notes["sha256"], where))
        observed = b""
        if "observed" in notes:
            [arrays] = read_blocks(arrays["block"])
            observed = verified(folder, OBSERVED, notes["observed"]["crc"], where)
            if observed:
                arrays |= read_rows(observed, notes["observed"]["fields"])
        legacy.upgrade(notes, arrays)
        snapshot = _snapshot(notes, arrays)
        if notes["history"]:
            _add_scored_rows(snapshot, folder, where, notes, observed)
        return snapshot


def _snapshot(notes: JSON, arrays: Arrays) -> Snapshot:
    """Return the snapshot that the contents of `state.json`, with their arrays, describe."""
    attachments = {}
    for position, (name, times) in enumerate(notes["attachments"].items()):
        attachments[name] = attachment = under(f"attachment{position}/", arrays)
        if times:
            attachment["time"] = unpack_times(attachment["time"], times)
    snapshot = Snapshot(
        settings=Settings(**notes["settings"]),
        advice={prefix: Notice(*fields) for prefix, fields in notes["advice"].items()},
        arrays=arrays,
        attachments=attachments,
        values=arrays.get("lessons"),
        may_be_misread="may_be_misread" in notes,
        **only_keys(notes, _AS_THEY_ARE),
    )
    if "y" in arrays:
        snapshot.seen = Observations(
            unpack_times(arrays["time"], notes["times"]), arrays["y"], arrays["x"]
        )
    if "log_scores" in arrays:
        snapshot.history = lambda: arrays
    if notes["market"]:
        snapshot.market = market.unpack(notes["market"], under("market/", arrays))
    return snapshot


def _add_scored_rows(
    snapshot: Snapshot, folder: Contents, where: str, notes: JSON, observed: bytes
) -> None:
    """Verify the files of scored rows, and note whether an update can simply add to them."""
    history = Checksum(*notes["history"])
    if folder.end(HISTORY) != history.end:
        raise not_as_written(folder, HISTORY, where)
    snapshot.history = partial(blocks.read, folder, HISTORY)
    table = notes["table"] and Checksum(*notes["table"])
    if table and (end := folder.end(TABLE)) != table.end:
        table = None
        if end:
            warn(
                "table_damaged",
                f"{TABLE} in {where} is damaged. A call that needs it runs the experts again.",
            )
    snapshot.table = table and partial(blocks.read, folder, TABLE)
    written = map_values(tuple, notes["tables"])
    ends = {name: end for name in written if (end := folder.end(name))}
    # Versions up to 1.2 noted no CRC, so their tables are written anew with the next row.
    snapshot.has_whole_tables = written in (ends, {name: end[:2] for name, end in ends.items()})
    if notes["totals"] and written == ends and history.blocks < blocks.MOST_BLOCKS:
        totals = SavedTotals(notes["totals"], under("totals/", snapshot.arrays))
        snapshot.stored = Stored(observed, history, table, snapshot.untabulated, ends, totals)
