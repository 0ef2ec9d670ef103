"""Sets of trained weights, each with the date before which all of its training data lie.

A file of them is an `.npz` of plain arrays: `format`; `cutoffs`, in days since 1970 and ascending;
and each array of that format's `SHAPES`, with a first axis for the sets.
"""

import io
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from smc_stack.aliases import Arrays
from smc_stack.arrays import all_finite
from smc_stack.containers import map_values
from smc_stack.errors import InputError
from smc_stack.pretrained import network, term_structure
from smc_stack.pretrained.network import Weights

SHAPES = {1: network.SHAPES, 2: network.SHAPES | term_structure.SHAPES}
"""The arrays of each format. Saved runs hold weights, so no format's inputs or form may change."""


class WeightSets(NamedTuple):
    """Several sets of the network's weights, from the earliest cut-off to the latest."""

    cutoffs: np.ndarray
    arrays: Arrays

    @classmethod
    def of(cls, cutoffs: Sequence[float], sets: Sequence[Weights]) -> "WeightSets":
        """Return the sets that were trained up to these days."""
        arrays = {name: np.stack([weights[name] for weights in sets]) for name in sets[0]}
        return cls(np.array(cutoffs, float), arrays)

    @classmethod
    def unpacked(cls, arrays: Mapping[str, np.ndarray]) -> "WeightSets":
        """Return the sets in a file's arrays, or refuse arrays that are not such sets."""
        if not {"format", "cutoffs"} <= arrays.keys():
            raise InputError("It does not hold weights from `smc-stack train`.")
        shapes = SHAPES.get(arrays["format"].item()) if arrays["format"].size == 1 else None
        if not shapes:
            raise InputError("Its weights are from a later version of smc_stack. Upgrade.")
        cutoffs = arrays["cutoffs"]
        for name, shape in {"cutoffs": (), **shapes}.items():
            array = arrays.get(name, np.zeros(0))
            is_numeric = array.dtype.kind in "fi" and array.size and all_finite(array)
            if not is_numeric or array.shape != (cutoffs.size, *shape):
                raise InputError(f"Its array {name!r} is damaged. Train the weights again.")
        if (np.diff(cutoffs) <= 0).any():
            raise InputError("Its cut-offs are not in order. Train the weights again.")
        return cls(
            cutoffs.astype(float), {name: arrays[name].astype(np.float32) for name in shapes}
        )

    @classmethod
    def read(cls, content: bytes) -> "WeightSets":
        """Return the sets in a file's bytes. That runs no code."""
        try:
            arrays = map_values(np.asarray, np.load(io.BytesIO(content), allow_pickle=False))
        except Exception:  # NumPy and zipfile raise many kinds
            arrays = {}
        return cls.unpacked(arrays)

    @property
    def has_term_structure(self) -> bool:
        """Whether the sets have the further outputs, which format 1 lacks."""
        return len(self.arrays) > len(SHAPES[1])

    def at(self, position: int, dtype: DTypeLike) -> Arrays:
        """Return one set. Position -1, before the first, gives untrained weights of zero."""
        return {
            name: sets[position].astype(dtype) * (position >= 0)
            for name, sets in self.arrays.items()
        }

    def packed(self) -> Arrays:
        """Return the arrays that a file or a saved run holds."""
        version = 2 if self.has_term_structure else 1
        return {"format": np.array(version), "cutoffs": self.cutoffs, **self.arrays}

    def equals(self, packed: Arrays) -> bool:
        """Return whether these are the sets in a saved run's arrays."""
        return all(
            np.array_equal(array, packed.get(name, ())) for name, array in self.packed().items()
        )


@cache
def shipped() -> WeightSets:
    """Return the weights that come with the package."""
    return WeightSets.read((resources.files("smc_stack.pretrained") / "weights.npz").read_bytes())
