"""Shared set-up: tests that need a data file skip when it is not there."""

import os

import pytest
from hypothesis import settings

from benchmarks.problems import MissingData

# Parallel test processes inherit these. With all cores taken, BLAS threads wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))
