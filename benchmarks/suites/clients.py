"""The tests of packages that call SciPy's fitters, with every call sent to us."""

import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

from ..report import Table, progress

CLIENTS = {"lmfit": "least_squares", "gstools": "fit_variogram"}  # a word in each file that fits
SAME_COST = 1e-6
ZERO = 1e-12  # the data of these tests are of order one


def _fetch_tests(name, folder):
    """The installed version's source distribution, unpacked. Returns its folder."""
    release = f"{name}-{version(name)}"
    pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", name]
    subprocess.run([*pip, "-d", folder, f"{name}=={version(name)}"], check=True)
    with tarfile.open(folder / f"{release}.tar.gz") as archive:
        wanted = tuple(f"{release}/{part}" for part in ("tests", "examples", "NIST"))
        archive.extractall(folder, [m for m in archive if m.name.startswith(wanted)], filter="data")
    return folder / release


def _run(source, word, redirect):
    files = [p for p in sorted(source.glob("tests/test_*.py")) if re.search(word, p.read_text())]
    record = source / "record.json"
    settings = {"LMIP_REDIRECT": str(int(redirect)), "LMIP_RECORD": str(record)}
    settings.update(PYTHONPATH=str(Path(__file__).parents[2]), MPLBACKEND="Agg")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "benchmarks.redirect", *files]
    subprocess.run(command, cwd=source, env={**os.environ, **settings}, stdout=subprocess.DEVNULL)
    return json.loads(record.read_text())


def _finding(ours, theirs):
    """What went wrong in a test that passes with SciPy, or None."""
    for mine, other in zip(ours["costs"], theirs["costs"]):
        if mine is None and other is not None:
            return "the fit raises"
        if mine and other is not None and mine > other * (1 + SAME_COST) + ZERO:
            return f"worse cost: {mine:.6g} against {other:.6g}"
    return None if ours["passed"] else f"fails at no worse a cost ({ours['why'].split(': ')[-1]})"


def clients_suite():
    """The fitting tests of lmfit and gstools, from their source distributions."""
    rows, findings = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name, word in progress(CLIENTS.items(), lambda item: item[0]):
            source = _fetch_tests(name, Path(folder))
            theirs, ours = _run(source, word, False), _run(source, word, True)
            tests = [test for test, entry in theirs.items() if entry["passed"]]
            found = [[name, test, _finding(ours[test], theirs[test])] for test in tests]
            findings += [row for row in found if row[2]]
            fits = sum(len(theirs[test]["costs"]) for test in tests)
            passed = sum(ours[test]["passed"] for test in tests)
            rows.append([f"{name} {version(name)}", fits, len(tests), passed])
    yield Table("Clients", ["package", "fits", "tests that pass with SciPy", "with us"], rows)
    yield Table("Differences", ["package", "test", "finding"], findings)
