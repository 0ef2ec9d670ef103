"""A filter's state as named arrays. The names are part of the saved format."""

import numpy as np

from smc_stack.errors import InputError
from smc_stack.expert import Arrays
from smc_stack.smc.anchor import Anchor, Gaussian
from smc_stack.smc.filter import Filter, FilterState

_ANCHORS = ("anchor", "next_anchor")


def pack(state: FilterState) -> Arrays:
    """Constants are left out: what they are depends on how JAX traces the model."""
    arrays = {
        name: getattr(state, name)
        for name in ("seed", "steps", "log_weights", "log_evidence", "stride", "inner", "y", "x")
    }
    arrays |= {"position": state.cloud.position, "log_target": state.cloud.log_past}
    arrays |= {f"carry{i}": leaf for i, leaf in enumerate(state.cloud.carry[:-1])}
    for name in _ANCHORS:
        anchor = getattr(state, name)
        arrays[f"{name}/active"] = anchor.active
        arrays |= {f"{name}/{field}": value for field, value in anchor.posterior._asdict().items()}
        arrays |= {f"{name}/carry{i}": leaf for i, leaf in enumerate(anchor.carry)}
    return {name: np.asarray(value) for name, value in arrays.items()}


def unpack(engine: Filter, arrays: Arrays) -> FilterState:
    blank = engine.blank(int(arrays["seed"]), arrays["x"].shape[1:], int(arrays["inner"]))
    expected = {name: a.shape for name, a in pack(blank).items() if name not in ("y", "x")}
    if expected != {name: a.shape for name, a in arrays.items() if name not in ("y", "x")}:
        raise InputError("its parameters or its carry differ from those that were saved")
    leaves = range(len(blank.cloud.carry) - 1)
    cloud = engine.evaluate(blank, blank.cloud._replace(position=arrays["position"]))
    carry = [*(arrays[f"carry{i}"] for i in leaves), blank.cloud.carry[-1]]
    anchor, next_anchor = (
        Anchor(
            arrays[f"{name}/active"],
            Gaussian(*(arrays[f"{name}/{field}"] for field in Gaussian._fields)),
            [arrays[f"{name}/carry{i}"] for i in leaves],
        )
        for name in _ANCHORS
    )
    return blank._replace(
        steps=int(arrays["steps"]),
        cloud=cloud._replace(
            carry=carry, log_past=arrays["log_target"], log_last=blank.cloud.log_last
        ),
        log_weights=arrays["log_weights"],
        log_evidence=float(arrays["log_evidence"]),
        stride=float(arrays["stride"]),
        y=arrays["y"],
        x=arrays["x"],
        anchor=anchor,
        next_anchor=next_anchor,
    )


def fingerprint(engine: Filter, state: FilterState, x: np.ndarray) -> np.ndarray:
    """The saved particles' log prior, and their likelihood on recent and on extreme data.

    A comment or a renamed variable leaves these alone, while a changed number does not,
    wherever it is defined.
    """
    blank = engine.blank(0, x.shape[1:], state.inner)
    recent = state.y[-20:] if len(state.y) else np.ones(1)
    probes = [recent[:0], recent[:2], recent, np.concatenate([10 * recent[:3], -10 * recent[:3]])]
    numbers = []
    # Inner resampling would turn a rounding difference between machines into a large one.
    for y in probes[:2] if state.inner else probes:
        cloud = engine.evaluate(
            blank._replace(y=y, x=np.repeat(x[-1:], len(y), axis=0)), state.cloud
        )
        numbers.append((cloud.log_past + cloud.log_last)[:64])
    return np.concatenate(numbers)
