import os
import tempfile
from pathlib import Path

import pytest

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# One compilation cache serves the whole run, its workers and its subprocesses, and is then deleted.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="pchem-jax-tests-")
    os.environ["XDG_CACHE_HOME"] = CACHE.name
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(CACHE.name, "compiled"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "Agg"


def pytest_unconfigure():
    if "CACHE" in globals():
        CACHE.cleanup()


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the measured data sets are not beside the checkout, in ../shared/data")
    return REAL_DATA
