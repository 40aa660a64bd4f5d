"""Shared set-up: tests that need a data file skip when it is not there."""

import pytest
from hypothesis import settings

from benchmarks.problems import MissingData

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))
