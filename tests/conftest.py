"""Settings for the whole suite."""

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The dense checks use small matrices, on which several BLAS threads only get in each other's way."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1, user_api="blas"):
        yield
