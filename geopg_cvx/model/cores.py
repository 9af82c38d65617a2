"""A second core for sparse products, which SciPy does not share out.

They are cut in the same halves whether or not a core is lent, so no answer depends on the machine.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")
_HELPER: ContextVar[ThreadPoolExecutor | None] = ContextVar("helper", default=None)


@contextmanager
def second_core() -> Iterator[None]:
    """The thread starts with its first task and ends with the block, so a later fork inherits none."""
    with ThreadPoolExecutor(1, "geopg") as helper:
        token = _HELPER.set(helper)
        try:
            yield
        finally:
            _HELPER.reset(token)


def on_both(task: Callable[[Part], Result], first: Part, second: Part) -> tuple[Result, Result]:
    """The task should spend its time outside the interpreter's lock."""
    if (helper := _HELPER.get()) is None:
        return task(first), task(second)
    context = copy_context()  # which holds NumPy's error state
    context.run(_HELPER.set, None)
    lent = helper.submit(context.run, task, second)
    own = task(first)
    return own, task(second) if lent.cancel() else lent.result()  # a busy core may not have begun
