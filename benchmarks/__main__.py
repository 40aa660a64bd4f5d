"""The runner: `python -m benchmarks <suite> [arguments]`."""

import argparse
import os
import platform
import sys

import numpy
import scipy

from .problems import MissingData
from .suites import (
    ablation,
    as_measured,
    batch,
    clients,
    constraints,
    cutest,
    everyday,
    geometry,
    intervals,
    jobs,
    large,
    nonlinear,
    paper,
    programs,
    search,
    signals,
    small,
)

SUITES = {
    "everyday": everyday.everyday_suite,
    "rough": everyday.rough_suite,
    "search": search.search_suite,
    "structure": search.structure_suite,
    "single-speed": everyday.single_speed_suite,
    "traces": signals.traces_suite,
    "long-fit": signals.long_fit_suite,
    "image": signals.image_suite,
    "agreement": signals.agreement_suite,
    "batch": batch.batch_suite,
    "batch-growth": batch.growth_suite,
    "jobs": jobs.jobs_suite,
    "clients": clients.clients_suite,
    "ablation": ablation.ablation_suite,
    "nist": small.nist_suite,
    "active": small.active_suite,
    "cutest": cutest.cutest_suite,
    "speed": large.speed_suite,
    "geometry": geometry.geometry_suite,
    "growth": large.growth_suite,
    "paper-box": paper.box_suite,
    "paper-spectrahedron": paper.spectrahedron_suite,
    "generic": paper.generic_suite,
    "programs": programs.programs_suite,
    "constrained": constraints.constrained_suite,
    "mixes": constraints.mixes_suite,
    "nonlinear": nonlinear.nonlinear_suite,
    "hock-schittkowski": nonlinear.hock_schittkowski_suite,
    "s2mpj": nonlinear.s2mpj_suite,
    "intervals": intervals.intervals_suite,
    "error-bars": intervals.error_bars_suite,
    "as-measured": as_measured.as_measured_suite,
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="\n".join(f"{name:21}{suite.__doc__}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suite", choices=SUITES, metavar="suite")
    parser.add_argument("arguments", nargs="*")
    chosen = parser.parse_args()
    versions = (
        f"Python {platform.python_version()}, NumPy {numpy.__version__}, SciPy {scipy.__version__}"
    )
    print(f"{versions}, {os.cpu_count()} cores ({platform.machine()})\n")
    try:
        for table in SUITES[chosen.suite](*chosen.arguments):
            print(table, flush=True)
    except MissingData as missing:
        sys.exit(str(missing))
    except ModuleNotFoundError as missing:
        sys.exit(f"{missing}. Install the peers with: pip install -e '.[benchmark]'")


if __name__ == "__main__":
    main()
