"""The public names, found from `__all__`. The reference and `tests/test_docstrings.py` both list these."""

import dataclasses
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any, get_args

import geopg_cvx


def exported(module: ModuleType = geopg_cvx) -> dict[str, Any]:
    """By dotted name. Functions come first, and submodules last."""
    items = [(name, getattr(module, name)) for name in module.__all__]
    found = {}
    for name, item in sorted(
        items, key=lambda pair: (inspect.ismodule(pair[1]), not inspect.isfunction(pair[1]))
    ):
        found[f"{module.__name__}.{name}"] = item
        if inspect.ismodule(item):
            found |= exported(item)
    return found


def results() -> dict[str, type]:
    """The records that public calls return, and those inside them, unless they are exported."""
    seen = list(exported().values())
    found = {}
    for item in seen:
        for kind in _records_in(_annotations(item)):
            if kind not in seen:
                seen.append(kind)
                found[f"{kind.__module__}.{kind.__name__}"] = kind
    return found


def fields(kind: type) -> dict[str, Any]:
    """The annotations of a record's public fields, inherited ones included."""
    annotations = (pair for base in kind.__mro__ for pair in inspect.get_annotations(base).items())
    return {name: annotation for name, annotation in annotations if not name.startswith("_")}


def _annotations(item: Any) -> list[Any]:
    if inspect.isfunction(item):
        return [inspect.signature(item).return_annotation]
    return list(fields(item).values()) if inspect.isclass(item) else []


def _records_in(annotations: Any) -> Iterator[type]:
    for annotation in annotations:
        if dataclasses.is_dataclass(annotation) or hasattr(annotation, "_fields"):
            yield annotation
        yield from _records_in(get_args(annotation))
