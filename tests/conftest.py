"""Shared set-up: the engine must be built, and tests that need a missing data file skip."""

import os
import re
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.problems import MissingData

# Parallel test processes inherit these. With all cores taken, BLAS threads wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """A test of a stale build, or of none, would say nothing about the source."""
    if session.config.pluginmanager.has_plugin("tests.uncompiled"):
        return
    engine = Path(__file__).parents[1] / "scipy_lmip" / "_engine"
    sources = re.findall(r'include "(.*)"', (engine / "_compiled.pyx").read_text())
    built = [engine / f"_compiled{suffix}" for suffix in EXTENSION_SUFFIXES]
    newest = max((engine / name).stat().st_mtime for name in sources)
    if not any(file.exists() and file.stat().st_mtime >= newest for file in built):
        pytest.exit("Build the engine with `pip install -e .`, or give `-p tests.uncompiled`.", 2)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))
