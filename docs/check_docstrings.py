"""Check with numpydoc that every public function, class and method has a complete docstring."""

import inspect
import sys
from collections.abc import Iterator
from typing import Any

from numpydoc.docscrape import get_doc_object
from numpydoc.validate import Validator, validate

import smc_stack

# A summary; known sections in order; every parameter, typed and described; and what is returned.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "SS03", "PR01", "PR02", "PR04", "PR07", "RT01"}


class AsUsersSeeIt(Validator):
    """This leaves out private arguments, and those of classes that users get and never make."""

    def __init__(self, obj_name: Any) -> None:
        super().__init__(get_doc_object(obj_name))

    @property
    def signature_parameters(self) -> tuple[str, ...]:
        if inspect.isclass(self.obj) and not self.doc_parameters:
            return ()
        return tuple(name for name in super().signature_parameters if not name.startswith("_"))


def public(module: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the object of everything public in a module, and of its members."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from ((f"{name}.{inner}", own) for inner, own in public(found))
            continue
        yield name, found
        for base in found.__mro__ if inspect.isclass(found) else ():
            for member, own in vars(base).items() if base.__module__.startswith("smc_") else ():
                if member[0] != "_" and (inspect.isroutine(own) or isinstance(own, property)):
                    yield f"{name}.{member}", getattr(found, member)


def faults() -> Iterator[str]:
    """Yield a line for each fault in a public docstring."""
    for name, found in dict(public(smc_stack)).items():
        for code, text in validate(found, AsUsersSeeIt)["errors"]:
            if code in CHECKS:
                yield f"{name}: {code} {text}"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
