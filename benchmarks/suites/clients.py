"""The fits that other packages' tests make, call by call beside SciPy."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..report import Table, geometric_mean, progress

DEARER = 1e-4  # a share of the cost that a user could notice
MOST_CALLS = 2.5  # over SciPy's, at the 95th percentile
MOST_DEARER = 0.25  # tests in which we end dearer, over those in which we end cheaper


class Client(NamedTuple):
    """`tests` are patterns within the installed `module`, or else in the source distribution."""

    module: str | None
    tests: list
    selection: str = ""


GLOBAL_SEARCHES = ("emcee", "brute", "ampgo", "shgo", "basinhopping", "dual_annealing")
CLIENTS = {
    "lmfit": Client(None, ["tests"], " and ".join(f"not {name}" for name in GLOBAL_SEARCHES)),
    "astropy": Client("astropy", ["modeling/tests"]),
    "scikit-gstat": Client(
        "skgstat", ["tests/test_*variogram.py", "tests/test_i*.py", "tests/test_util.py"]
    ),
    "gstools": Client(
        None, [f"tests/test_{name}*.py" for name in ("cov", "latlon", "no", "sum", "tem")]
    ),
    "fooof": Client("fooof", ["tests"]),
    "photutils": Client(
        "photutils",
        ["centroids", "profiles", "psf/tests/test_photometry.py", "isophote/tests/test_harm*.py"],
    ),
    "dipy": Client("dipy", [f"reconst/tests/test_{name}.py" for name in ("ivim", "fwdti", "dti")]),
    "hyperspy": Client("hyperspy", ["tests/model/test_fit*.py", "tests/model/test_model2d.py"]),
    "lumicks.pylake": Client(
        "lumicks.pylake", ["fitting/tests", "force_calibration/tests/test_power*.py"]
    ),
    "pyglotaran": Client("glotaran", ["optimization/test"]),
}
QUICK = {
    "astropy": Client("astropy", ["modeling/tests/test_fitters.py", "modeling/tests/test_con*.py"]),
    "fooof": Client("fooof", ["tests/objs/test_fit.py"]),
}


def _unpacked_source(name, folder):
    """The tests and data of the installed version's source distribution."""
    release = f"{name}-{version(name)}"
    pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", name]
    subprocess.run([*pip, "-d", folder, f"{name}=={version(name)}"], check=True)
    with tarfile.open(folder / f"{release}.tar.gz") as archive:
        wanted = tuple(f"{release}/{part}" for part in ("tests", "examples", "NIST"))
        archive.extractall(folder, [m for m in archive if m.name.startswith(wanted)], filter="data")
    return folder / release


def _fits(name, client, folder):
    """Run a client's tests. Returns both solvers' records of each fit that SciPy completes."""
    if client.module:
        root = Path(find_spec(client.module).origin).parent
    else:
        root = _unpacked_source(name, folder)
    files = [file for pattern in client.tests for file in sorted(root.glob(pattern))]
    record = folder / f"{name}.jsonl"
    settings = {"LMIP_RECORD": str(record), "PYTHONPATH": str(Path(__file__).parents[2])}
    plugins = ["-p", "benchmarks.side_by_side", "-p", "no:cacheprovider", "-o", "addopts="]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *plugins, "-k", client.selection, *files],
        cwd=folder if client.module else root,
        env={**os.environ, **settings, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    if not record.exists():
        sys.exit(f"The tests of {name} made no fit:\n{run.stdout[-2000:]}{run.stderr[-2000:]}")
    return [
        fit for fit in map(json.loads, record.read_text().splitlines()) if "cost" in fit["theirs"]
    ]


class Score(NamedTuple):
    """The differences by test, which counts once however many of its fits differ."""

    fits: int
    raises: dict
    dearer: dict
    cheaper: dict
    calls: list  # for each fit, ours over SciPy's
    seconds: list

    @classmethod
    def of(cls, fits):
        score = cls(len(fits), {}, {}, {}, [], [])
        for fit in fits:
            ours, theirs = fit["ours"], fit["theirs"]
            test = fit["test"].split("[")[0].split(" ")[0].split("/")[-1]
            if "error" in ours:
                score.raises[test] = ours["error"]
                continue
            # A cost far below the size of the model's first values counts as zero.
            margin = DEARER * theirs["cost"] + 1e-12 * theirs["size"] + 1e-16
            if np.isfinite(theirs["cost"]) and not abs(ours["cost"] - theirs["cost"]) <= margin:
                kind = score.cheaper if ours["cost"] < theirs["cost"] else score.dearer
                kind[test] = f"{ours['cost']:.6g} against {theirs['cost']:.6g}"
            score.calls.append(ours["calls"] / theirs["calls"])
            score.seconds.append(ours["seconds"] / theirs["seconds"])
        return score

    @property
    def tail(self):
        return float(np.quantile(self.calls, 0.95))

    def cells(self):
        counts = self.fits, len(self.raises), len(self.dearer), len(self.cheaper)
        calls = geometric_mean(self.calls), self.tail, max(self.calls)
        return [*counts, *calls, geometric_mean(self.seconds)]

    def meets_targets(self):
        few_dearer = len(self.dearer) <= MOST_DEARER * len(self.cheaper)
        return not self.raises and few_dearer and self.tail <= MOST_CALLS


def clients_suite(*names):
    """Other packages' fits. Name some packages, or give `quick` for a part that must pass."""
    is_quick = names == ("quick",)
    chosen = QUICK if is_quick else {name: CLIENTS[name] for name in names or CLIENTS}
    with tempfile.TemporaryDirectory() as folder:
        fits = {name: _fits(name, chosen[name], Path(folder)) for name in progress(chosen)}
    scores = {f"{name} {version(name)}": Score.of(some) for name, some in fits.items()}
    whole = Score.of([fit for some in fits.values() for fit in some])
    header = ["package", "fits", "tests: raise", "dearer", "cheaper", "calls / SciPy's"]
    header += ["95th percentile", "worst", "time / SciPy's"]
    rows = [[name, *score.cells()] for name, score in {**scores, "all": whole}.items()]
    yield Table("Clients", header, rows)
    losses = [
        [name, test, what]
        for name, score in scores.items()
        for test, what in (score.raises | score.dearer).items()
    ]
    yield Table("Losses", ["package", "test", "our exception or cost"], losses)
    if is_quick and not whole.meets_targets():
        sys.exit("The clients' fits miss their targets.")
