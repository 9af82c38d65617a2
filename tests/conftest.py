import numpy as np
import pytest

import geopg_cvx  # noqa: F401  (registers the method)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
