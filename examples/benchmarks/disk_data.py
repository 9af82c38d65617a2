"""A synthetic matrix stored as .npy row blocks, which counts how often its blocks are read."""

from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from cases import ElasticNet
from data import noisy_targets, sparse_truth


def _read_and_count(paths, tally, block_id=None):
    # Appends are atomic, so the workers can share one file: a byte for each read.
    with open(tally, "ab") as file:
        file.write(b".")
    return np.load(paths[block_id[0]])


class DiskData:
    """Writes Gaussian features into `folder`. Only the targets, one vector per loss, stay in memory."""

    def __init__(self, folder, rows, columns, block_rows):
        rng = np.random.default_rng(0)
        truth = sparse_truth(columns, rng)
        self.columns = columns
        self._tally = Path(folder, "reads")
        self._blocks = {}  # path: the rows it holds
        signal = np.empty(rows)
        for start in range(0, rows, block_rows):
            stop = min(start + block_rows, rows)
            block = rng.standard_normal((stop - start, columns))
            path = Path(folder, f"rows-from-{start}.npy")
            np.save(path, block)
            self._blocks[path] = slice(start, stop)
            signal[start:stop] = block @ truth
        self.targets = {loss: noisy_targets(signal, loss, rng) for loss in ("ls", "lr")}

    def open(self):
        """Return the matrix as a Dask array, and count passes from zero."""
        self._tally.write_bytes(b"")
        read = partial(_read_and_count, list(self._blocks), self._tally)
        heights = tuple(rows.stop - rows.start for rows in self._blocks.values())
        return da.map_blocks(read, chunks=(heights, (self.columns,)), dtype=float, meta=np.empty((0, 0)))

    @property
    def passes(self):
        return self._tally.stat().st_size / len(self._blocks)

    def objective(self, x, loss, alpha, mu):
        """Return the elastic-net objective. These reads are not counted."""
        b = self.targets[loss]
        values, sizes = [], []
        for path, rows in self._blocks.items():
            values.append(ElasticNet(np.load(path), b[rows], loss, alpha, mu).objective(x))
            sizes.append(rows.stop - rows.start)
        return np.average(values, weights=sizes)
