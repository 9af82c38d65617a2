"""Spare a solve the page faults of its temporary vectors, which take a quarter of its time on long ones.

The GNU allocator returns freed memory to the system at once, until it has seen a larger block come and go
(mallopt(3), on the dynamic thresholds). We show it one, whose pages are never touched.
"""

import numpy as np

from ..tuning.machine import LARGEST_HEAP_HINT, TEMPORARY_VECTORS


def expect_vectors(size: int) -> None:
    np.empty(min(TEMPORARY_VECTORS * size, LARGEST_HEAP_HINT))
