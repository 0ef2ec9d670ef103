"""A stack's state as two files: settings in JSON, and arrays that need no pickle.

Format 1. `state.json` has the settings and the SHA-256 of `state.npz`, whose names are:
`combiner`; `time`, `y` and `x` for everything observed; `log_scores`, `weights` and
`forecasts/<position>` for the scored rows; and under `expert<position>/` each one's `state/`,
its `records/` and, for users' code, a `fingerprint`.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smc_stack import __version__
from smc_stack.combiners.catalogue import as_combiner, recipe_of
from smc_stack.errors import InputError, unknown
from smc_stack.expert import Arrays, join_records, under
from smc_stack.series import clock
from smc_stack.stack.bank import built_in_expert
from smc_stack.stack.covariates import Layout
from smc_stack.stack.engine import Engine, Progress, naming
from smc_stack.stack.history import Piece
from smc_stack.stack.observations import Observations, join
from smc_stack.stack.result import Result
from smc_stack.storage.folder import STATE, Files, Folder
from smc_stack.storage.formats import to_json
from smc_stack.storage.times import pack_times, unpack_times

FORMAT = 1
ARRAYS = "state.npz"
Reader = Callable[[str], bytes | None]
_AGAIN = "Code is never saved, so pass it again: --config on the command line, or {} in Stack.load."


def _settings(engine: Engine) -> dict[str, Any]:
    experts = zip(engine.names, engine.runners, engine.wishes, strict=True)
    settings = {
        "seed": engine.seed,
        "warmup": engine.warmup,
        "forecasts": engine.history.tabulates,
        "combiner": recipe_of(engine.running.combiner),
        "experts": {
            name: {**runner.recipe(), "columns": wish.columns, "known_ahead": wish.known_ahead}
            for name, runner, wish in experts
        },
    }
    return json.loads(to_json(settings))


def _fingerprint(engine: Engine, index: int) -> np.ndarray:
    y, x = engine.progress.tail
    feed = engine.feeds[index]
    probe = feed.rows(np.append(y, 0.0), np.vstack([x, x[-1:]]), len(y))
    return engine.runners[index].fingerprint(engine.started()[index], probe)


def state_files(engine: Engine) -> dict[str, bytes]:
    progress, history, settings = engine.progress, engine.history, _settings(engine)
    history.finish()
    arrays: Arrays = {"combiner": progress.combiner}
    times = None
    if settings["combiner"] is None:
        arrays["combiner_fingerprint"] = engine.running.fingerprint()
    if history.observed:
        seen, result = join(history.observed), Result(history, history.pieces)
        arrays["time"], times = pack_times(seen.time)
        arrays |= {"y": seen.y, "x": seen.x}
        arrays |= {"log_scores": result.log_scores.to_numpy(), "weights": result.weights.to_numpy()}
        for position, name in enumerate(history.forecast_names if history.tabulates else []):
            arrays[f"forecasts/{position}"] = result._column(name)
    for index, state in enumerate(progress.states or ()):
        own = {f"state/{name}": array for name, array in engine.runners[index].pack(state).items()}
        for name, table in join_records(history.records[index]).items():
            own |= {f"records/{name}/{column}": values for column, values in table.items()}
        if settings["experts"][engine.names[index]]["model"] is None:
            own["fingerprint"] = _fingerprint(engine, index)
        arrays |= {f"expert{index}/{name}": array for name, array in own.items()}
    content = write_arrays(arrays)
    description = {
        "format": FORMAT,
        "written_by": __version__,
        "sha256": hashlib.sha256(content).hexdigest(),
        "settings": settings,
        "started": progress.states is not None,
        "covariates": progress.layout._asdict() if progress.layout else None,
        "times": times,
        **{name: getattr(progress, name) for name in ("steps", "gaps", "failures", "advice")},
    }
    return {ARRAYS: content, STATE: to_json(description)}


def write_arrays(arrays: Arrays) -> bytes:
    """An .npz file without timestamps, so that equal states are equal files."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)
    return buffer.getvalue()


def damaged(where: str, cause: str) -> InputError:
    return InputError(
        f"The saved run in {where} is damaged or truncated: {cause}. Restore it from a copy, or "
        "start it again."
    )


def read_state(read: Reader, where: str) -> tuple[dict[str, Any], Arrays]:
    try:
        description = json.loads(read(STATE) or b"")
        if description["format"] > FORMAT:
            raise InputError(
                f"The run in {where} has format {description['format']}, from a later version of "
                f"smc_stack. This version reads format {FORMAT}; upgrade to open it."
            )
        content = read(ARRAYS) or b""
        if hashlib.sha256(content).hexdigest() != description["sha256"]:
            raise damaged(where, f"{ARRAYS} does not match its checksum")
        return description, dict(np.load(io.BytesIO(content), allow_pickle=False))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(where, f"{STATE} or {ARRAYS} cannot be read ({error})") from None


def restore(read: Reader, where: str, experts: Mapping[str, Any] | None, combiner: Any) -> Engine:
    description, arrays = read_state(read, where)
    try:
        engine = _rebuild(description["settings"], dict(experts or {}), combiner)
        _refill(engine, description, arrays)
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(where, f"an entry is missing or of the wrong kind ({error})") from None
    return engine


def _rebuild(saved: dict[str, Any], given: dict[str, Any], combiner: Any) -> Engine:
    for name in given.keys() - saved["experts"].keys():
        raise InputError(
            f"{unknown('expert', name, saved['experts'])} A saved run keeps the experts that it "
            "began with."
        )
    for name, recipe in saved["experts"].items():
        if name not in given:
            if recipe["model"] is None:
                raise InputError(
                    f"The expert {name!r} is your own model. {_AGAIN.format('experts=')}"
                )
            given[name] = built_in_expert(recipe)
    if combiner is None and saved["combiner"] is None:
        raise InputError(f"The run's combiner is your own. {_AGAIN.format('combiner=')}")
    rule = as_combiner(saved["combiner"] if combiner is None else combiner)
    engine = Engine(
        {name: given[name] for name in saved["experts"]},
        rule,
        saved["seed"],
        saved["warmup"],
        saved["forecasts"],
    )
    now = _settings(engine)
    pairs = [(f"expert {n!r}", saved["experts"][n], now["experts"][n]) for n in engine.names]
    for what, then, present in [
        *pairs,
        ("combiner", saved["combiner"] or {}, now["combiner"] or {}),
    ]:
        for key in [key for key in {**then, **present} if then.get(key) != present.get(key)]:
            raise _changed(what, f"{key} was {then.get(key)!r} and is now {present.get(key)!r}")
    return engine


def _changed(what: str, how: str) -> InputError:
    return InputError(
        f"The {what} has changed since the run was saved: {how}. Restore it, or start a new run."
    )


def _differ(then: np.ndarray, now: np.ndarray, tolerance: float) -> bool:
    # A few wild particles may amplify the rounding of another machine.
    if then.shape != now.shape:
        return True
    return bool(np.mean(~np.isclose(then, now, tolerance, tolerance, equal_nan=True)) > 0.02)


def _refill(engine: Engine, description: dict[str, Any], arrays: Arrays) -> None:
    if "combiner_fingerprint" in arrays:
        same_shape = arrays["combiner"].shape == engine.running.first.shape
        if not same_shape or _differ(
            arrays["combiner_fingerprint"], engine.running.fingerprint(), 1e-7
        ):
            raise _changed("combiner", "it gives other weights")
    counts = {name: description[name] for name in ("steps", "gaps", "failures", "advice")}
    engine.progress = Progress(arrays["combiner"], **counts)
    if description["covariates"]:
        engine.connect(layout := Layout(**description["covariates"]))
        engine.progress = engine.progress._replace(layout=layout)
    if "y" not in arrays:
        return
    history = engine.history
    seen = Observations(
        unpack_times(arrays["time"], description["times"]), arrays["y"], arrays["x"]
    )
    history.observed.append(seen)
    dated = clock(seen.time.dropna())
    last = dated[-1:] if dated is not None and len(dated) else None
    engine.progress = engine.progress._replace(last=last, tail=engine.tail_of(seen.y, seen.x))
    if not description["started"]:
        return
    scored = seen.take(slice(engine.warmup, None))
    forecasts = {history.forecast_names[int(i)]: c for i, c in under("forecasts/", arrays).items()}
    history.pieces.append(
        Piece(scored.time, scored.y, arrays["log_scores"], arrays["weights"], forecasts=forecasts)
    )
    warmup, states = seen.take(slice(engine.warmup)), []
    for index, name in enumerate(engine.names):
        try:
            states.append(
                engine.runners[index].unpack(
                    under(f"expert{index}/state/", arrays), *engine.warmup_of(index, warmup)
                )
            )
        except InputError as error:
            raise _changed(f"model of expert {name!r}", str(error)) from None
        records = under(f"expert{index}/records/", arrays)
        tables = dict.fromkeys(key.split("/")[0] for key in records)
        history.records[index].append({table: under(f"{table}/", records) for table in tables})
    engine.progress = engine.progress._replace(states=tuple(states))
    for index, name in enumerate(engine.names):
        saved = arrays.get(f"expert{index}/fingerprint")
        with naming(name):
            differs = saved is not None and _differ(saved, _fingerprint(engine, index), 1e-5)
        if differs:
            raise _changed(f"model of expert {name!r}", "it gives other densities")


def check_continues(engine: Engine, folder: Folder, files: Files) -> None:
    """Refuse to replace anything but an earlier state of this run."""
    cure = "Save to another folder, or pass overwrite=True."
    if folder.read(STATE) is None:
        for name in files:
            if folder.read(name) is not None:
                raise InputError(
                    f"{folder.path} has a {name} that is not part of a saved run. {cure}"
                )
        return
    description, arrays = read_state(folder.read, str(folder.path))
    theirs = arrays.get("y", np.zeros(0))
    ours = np.concatenate([np.zeros(0), *(rows.y for rows in engine.history.observed)])
    if description["settings"] != _settings(engine) or not np.array_equal(
        theirs, ours[: len(theirs)]
    ):
        raise InputError(f"{folder.path} holds another run, or a later state of this one. {cure}")
