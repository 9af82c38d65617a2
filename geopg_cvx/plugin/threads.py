"""One BLAS thread for solves that cannot use more, and a second core if the user lets BLAS have one.

BLAS shares out even an inner product of 10,000 entries. On a busy machine, waiting for the other thread
then takes far longer than the work.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ..model.composite import Composite
from ..model.cores import second_core
from ..model.smooth import Term
from ..tuning.machine import THREADED_ENTRIES, THREADED_PROX

_BLAS = ThreadpoolController().select(user_api="blas")


@contextmanager
def suited_to(problem: Composite) -> Iterator[None]:
    """The limit is global, so only the main thread sets it: two threads would restore each other's."""
    is_main = threading.current_thread() is threading.main_thread()
    proxes = [problem.h, *(term.atom for term in problem.coupled)]
    has_large_spectrum = any(prox.cost > THREADED_PROX * prox.size + THREADED_ENTRIES for prox in proxes)
    is_heavy = has_large_spectrum or any(map(_is_heavy, [*problem.f.terms, *problem.coupled]))
    has_cores = is_main and any(library.num_threads > 1 for library in _BLAS.lib_controllers)
    with (
        _BLAS.limit(limits=1) if has_cores and not is_heavy else nullcontext(),
        second_core() if has_cores else nullcontext(),
    ):
        yield


def _is_heavy(term: Term) -> bool:
    sizes = [piece.backend.entries for piece in term.map.pieces if piece.backend.is_dense]
    if isinstance(matrix := getattr(term.atom, "matrix", None), np.ndarray):  # of a quadratic form
        sizes.append(matrix.size)
    return max(sizes, default=0) > THREADED_ENTRIES or not term.map.is_explicit
