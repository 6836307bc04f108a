import os
from pathlib import Path

# Tests run in parallel processes, which threaded BLAS would only slow down.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """Read a table of reference results, or skip the test where they are absent."""

    def read(name, **options):
        if not REFERENCE.is_dir():
            pytest.skip("the reference results are not beside this checkout")
        return pd.read_csv(REFERENCE / name, **options)

    return read
