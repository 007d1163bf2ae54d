"""The random terms of a formula. Each file here is one, under the file's name, and defines `TERM`."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxcar.model.term import Term

KINDS = tuple(sorted(module.name for module in pkgutil.iter_modules(__path__)))


def find_term(kind: str) -> "Term":
    return importlib.import_module(f"{__name__}.{kind}").TERM
