"""A traced function as a flat list of operations that can be questioned and cut apart.

The filter needs three things that a Python function does not offer: to know which outputs
depend on which inputs (look-ahead), to do once what depends on parameters alone, and to see
that two models are the same program with different numbers. This is the only module that
reads jaxprs.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Arithmetic on hyperparameters alone is done here, where it needs no compiling.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "convert_element_type": np.asarray,
    "log": np.log,
    "mul": np.multiply,
    "sqrt": np.sqrt,
    "sub": np.subtract,
}
Slots = tuple[int, ...]


class Operation(NamedTuple):
    primitive: Any
    settings: tuple[tuple[str, Any], ...]
    reads: Slots
    writes: Slots


@dataclass(frozen=True, eq=False)
class Graph:
    """Operations over numbered slots. Equal graphs share their compiled programs."""

    operations: tuple[Operation, ...]
    literals: Mapping[int, Any]
    inputs: Mapping[str, Slots]
    outputs: Mapping[str, Slots]
    shapes: Mapping[int, Any]

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        literals = tuple((slot, _contents(value)) for slot, value in self.literals.items())
        shapes = tuple(self.shapes[slot] for slots in self.inputs.values() for slot in slots)
        ends = tuple(self.inputs.items()), tuple(self.outputs.items())
        return self.operations, literals, shapes, ends

    @cached_property
    def _hash(self) -> int:
        return hash(self._identity[1:])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._identity == other._identity)

    def sketch(self) -> tuple[Any, ...]:
        """Equal for two traces of the same arithmetic, whatever the shapes."""
        return tuple(op.primitive.name for op in self.operations), self._identity[1]

    def _needed(self, outputs: Iterable[str]) -> tuple[list[Operation], set[int]]:
        needed = {slot for name in outputs for slot in self.outputs[name]}
        kept = []
        for operation in reversed(self.operations):
            if needed.intersection(operation.writes):
                kept.append(operation)
                needed.update(operation.reads)
        return kept[::-1], needed

    def sources(self, *outputs: str) -> set[str]:
        """The inputs that can affect these outputs."""
        _, needed = self._needed(outputs)
        return {name for name, slots in self.inputs.items() if needed.intersection(slots)}

    def only(self, *outputs: str) -> "Graph":
        """The part that computes these outputs, numbered afresh so that equal parts are equal."""
        kept, _ = self._needed(outputs)
        numbers: dict[int, int] = {}

        def renumber(slots: Slots) -> Slots:
            return tuple(numbers.setdefault(slot, len(numbers)) for slot in slots)

        inputs = {name: renumber(slots) for name, slots in self.inputs.items()}
        operations = tuple(
            op._replace(reads=renumber(op.reads), writes=renumber(op.writes)) for op in kept
        )
        results = {name: renumber(self.outputs[name]) for name in outputs}
        literals = {numbers[s]: self.literals[s] for s in numbers if s in self.literals}
        shapes = {number: self.shapes[slot] for slot, number in numbers.items()}
        return _shared(Graph(operations, literals, inputs, results, shapes))

    def split(self, fixed: str, once: list[str], repeated: list[str]) -> tuple["Graph", "Graph"]:
        """Two graphs: `once` plus "constants" from the input `fixed`, and the rest from those."""
        varying = {s for name, slots in self.inputs.items() if name != fixed for s in slots}
        derived = set(self.inputs[fixed])
        in_loop = []
        for operation in self._needed(repeated)[0]:
            if varying.intersection(operation.reads):
                varying.update(operation.writes)
            elif derived.intersection(operation.reads):
                derived.update(operation.writes)
                continue
            in_loop.append(operation)
        used = [slot for operation in in_loop for slot in operation.reads]
        used += [slot for name in repeated for slot in self.outputs[name]]
        constants = tuple(dict.fromkeys(slot for slot in used if slot in derived))
        before = replace(self, outputs={**self.outputs, "constants": constants})
        inputs = {name: slots for name, slots in self.inputs.items() if name != fixed}
        loop = replace(self, operations=tuple(in_loop), inputs={**inputs, "constants": constants})
        return before.only(*once, "constants"), loop.only(*repeated)

    def lift(self, dtype: Any) -> tuple["Graph", np.ndarray]:
        """Turn scalar literals into the input "numbers", so that priors do not recompile."""
        literals, operations = dict(self.literals), []
        for operation in self.operations:
            fold = _FOLDS.get(operation.primitive.name)
            if fold and all(slot in literals for slot in operation.reads):
                [slot] = operation.writes
                with np.errstate(all="ignore"):
                    value = fold(*(literals[read] for read in operation.reads))
                literals[slot] = np.asarray(value, self.shapes[slot].dtype)
            else:
                operations.append(operation)
        folded = replace(self, operations=tuple(operations), literals=literals).only(*self.outputs)
        rest = dict(folded.literals)
        slots = tuple(s for s, value in rest.items() if value.shape == () and value.dtype == dtype)
        numbers = np.array([rest.pop(slot) for slot in slots], dtype)
        lifted = replace(folded, literals=rest, inputs={**folded.inputs, "numbers": slots})
        return _shared(lifted), numbers

    def run(self, *outputs: str, **inputs: Any) -> list[list[Any]]:
        """The leaves of each named output. Inputs that are not needed may be left out."""
        values = dict(self.literals)
        for name, given in inputs.items():
            values.update(zip(self.inputs[name], jax.tree.leaves(given), strict=True))
        for primitive, settings, reads, writes in self._needed(outputs)[0]:
            results = primitive.bind(*(values[slot] for slot in reads), **dict(settings))
            results = results if primitive.multiple_results else [results]
            values.update(zip(writes, results, strict=True))
        return [[values[slot] for slot in self.outputs[name]] for name in outputs]


@lru_cache(maxsize=1024)
def _shared(graph: Graph) -> Graph:
    """One object for equal graphs, so that finding a compiled program compares no operations."""
    return graph


def _contents(value: Any) -> Any:
    return (value.dtype, value.shape, value.tobytes()) if hasattr(value, "tobytes") else id(value)


def _does_nothing(equation: Any) -> bool:
    if equation.primitive.name not in ("broadcast_in_dim", "convert_element_type", "reduce_sum"):
        return False
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    return before.shape == after.shape == () and before.dtype == after.dtype


def trace(function: Callable[..., dict[str, Any]], **inputs: Any) -> tuple[Graph, dict[str, Any]]:
    """The graph of a function from named pytrees to named pytrees, and its output shapes."""
    closed, shapes = jax.make_jaxpr(lambda given: function(**given), return_shape=True)(inputs)
    operations: list[Operation] = []
    literals: dict[int, Any] = {}
    avals: list[Any] = []

    def new_slot(aval: Any) -> int:
        avals.append(aval)
        return len(avals) - 1

    def constant(value: Any, aval: Any) -> int:
        slot = new_slot(aval)
        is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)
        literals[slot] = value if is_key else np.asarray(value, aval.dtype)
        return slot

    def inline(called: Any, arguments: Iterable[int]) -> list[int]:
        body = called.jaxpr
        slots = dict(zip(body.invars, arguments, strict=True))
        for variable, value in zip(body.constvars, called.consts, strict=True):
            slots[variable] = constant(value, variable.aval)

        def read(atom: Any) -> int:
            return constant(atom.val, atom.aval) if isinstance(atom, Literal) else slots[atom]

        for equation in body.eqns:
            reads = tuple(read(atom) for atom in equation.invars)
            if equation.primitive.name in _CALLS:
                writes = inline(equation.params[_CALLS[equation.primitive.name]], reads)
            elif _does_nothing(equation):
                writes = list(reads)
            else:
                writes = [new_slot(variable.aval) for variable in equation.outvars]
                settings = tuple(equation.params.items())
                operations.append(Operation(equation.primitive, settings, reads, tuple(writes)))
            slots.update(zip(equation.outvars, writes, strict=True))
        return [read(atom) for atom in body.outvars]

    def by_name(trees: Mapping[str, Any], slots: list[int]) -> dict[str, Slots]:
        filled = jax.tree.unflatten(jax.tree.structure(trees), slots)
        return {name: tuple(jax.tree.leaves(tree)) for name, tree in filled.items()}

    arguments = [new_slot(aval) for aval in closed.in_avals]
    outputs = by_name(shapes, inline(closed, arguments))
    named = by_name(inputs, arguments)
    return Graph(tuple(operations), literals, named, outputs, dict(enumerate(avals))), shapes
