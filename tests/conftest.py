import compileall
import gc
import os
import signal

import numpy as np
import pytest

import geopg_cvx


def pytest_configure(config):
    # Dozens of child processes import the package. Where Python keeps no bytecode, that is a second each.
    compileall.compile_dir(geopg_cvx.__path__[0], quiet=2)
    if config.getoption("numprocesses", None):  # the workers take all cores, and inherit this as they start
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # searching the imported libraries for garbage takes a twentieth of the run


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def on_ctrl_c():
    """Sets the handler for one test. A job in the background starts with Ctrl-C ignored."""
    before = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)
