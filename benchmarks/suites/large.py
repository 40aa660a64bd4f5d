"""Large workloads: speed beside the peers, and growth with size.

We run with default settings to the end. A peer gets tolerances that never stop it, and is stopped
as soon as it is within 1e-8 of our cost. It is timed under each of its likely best settings;
where a run takes minutes, under the one that was faster to 1e-6.
"""

import math
from functools import partial

from scipy.optimize import OptimizeResult

from .. import ipopt, peers
from ..measure import in_fresh_process, time_shares, within_limits
from ..problems import workloads
from ..report import Table, progress, timed

SAME_COST = 1e-8
NEVER = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10**6}


def _trf(problem, target, scales=(1.0, "jac"), **settings):
    return [
        partial(peers.trf, problem, target=target, x_scale=s, **NEVER, **settings) for s in scales
    ]


def _dogbox(problem, target):
    return _trf(problem, target, method="dogbox")


def _slsqp(problem, target):
    return [
        partial(peers.slsqp, problem, ftol=tolerance, maxiter=2000) for tolerance in (1e-7, 1e-9)
    ]


def _trust_constr(problem, target):
    """One of its factorisations can outlast the cap or the memory, so it runs apart."""

    def run():
        x = within_limits(lambda: peers.trust_constr(problem, target=target).x, 1.1 * peers.CAP)
        return OptimizeResult(x=problem.x0 if x is None else x)

    return [run]


def _ipopt_dense(problem, target):
    """With the Gauss-Newton Hessian from NumPy, which is much faster than CasADi's own."""
    return [ipopt.from_arrays(problem, tol=tolerance) for tolerance in (1e-6, 1e-8)]


def _ipopt_monotone(problem, target):
    import casadi

    x = casadi.MX.sym("x", problem.x0.size)
    cost = casadi.sumsqr(problem.fun(x)) / 2
    # Left to itself IPOPT relaxes each row by 1e-8, which adds up along the chain.
    return [
        ipopt.from_symbols(
            cost, x, problem, tol=1e-10, bound_relax_factor=0, mu_strategy="adaptive"
        )
    ]


WORKLOADS = {
    "dense_bounded": {"trf": _trf, "dogbox": _dogbox},
    "field": {"trf": _trf},
    "obstacle": {"trf": partial(_trf, scales=[1.0])},
    "dense_linear": {"SLSQP": _slsqp, "trust-constr": _trust_constr, "IPOPT": _ipopt_dense},
    "monotone": {"trust-constr": _trust_constr, "IPOPT": _ipopt_monotone},
    "bundle": {"trf": partial(_trf, scales=["jac"])},
    "wide_box": {"trf": partial(_trf, tr_solver="lsmr")},
    "wide_simplex": {},
    "banded": {"trf": partial(_trf, scales=["jac"])},
    "banded_operator": {"trf": partial(_trf, scales=[1.0])},
    "many_simplices": {},
}


def _race(problem, target, runs):
    """The closest run's excess cost and its time, and the least time to within 1e-6."""
    outcomes, near = [], []
    for run in runs:
        seconds, result = timed(run)
        outcomes.append((max(problem.cost(result.x) - target, 0.0), seconds))
        near.append(result.get("near", math.inf))
    return *min(outcomes), min(near)


def speed_suite(*names):
    """Each workload beside its peers. Name some workloads to run only those."""
    rows = []
    for name in progress(names or WORKLOADS):
        problem = getattr(workloads, name)()
        seconds, result = timed(partial(peers.ours, problem), budget=10)
        assert result.success, result.message
        target = result.cost * (1 + SAME_COST) + SAME_COST**2 * problem.cost(problem.x0)
        size = f"{result.fun.size:,} × {result.x.size:,}"
        for peer, runs in WORKLOADS[name].items() or [("none", None)]:
            cells = [""] * 4
            if runs:
                excess, theirs, near = _race(problem, target, runs(problem, target))
                ratio = f"{'> ' if excess else ''}{theirs / seconds:.1f}"
                cells = [theirs, ratio, f"{excess / target:.0e} above" if excess else "reached"]
                cells.append(f"{near / seconds:.1f}" if near < math.inf else "")
            rows.append([problem.name, size, seconds, peer, *cells])
    header = [
        "workload",
        "m × n",
        "ours, s",
        "peer",
        "its time, s",
        "ratio",
        "its cost",
        "ratio at 1e-6",
    ]
    yield Table("Speed at equal cost", header, rows)


def _profile(name, factor):
    problem = getattr(workloads, name)(factor)

    def solve():
        return peers.ours(problem, callback=peers.stopper(0.0, []))

    seconds, result = timed(solve)
    shares = time_shares(peers.ours, problem) if factor == 1 else None
    return problem.name, seconds, result.njev, result.success, shares


def growth_suite(*names):
    """Time and peak memory at the usual size and at ten times that, and where the time goes."""
    header = ["workload", "time at 10× / time", "Jacobians at 1×, 10×", "peak GB at 1×, 10×"]
    rows = []
    for name in progress(names or WORKLOADS):
        (title, seconds, jacobians, _, shares), peak = in_fresh_process(_profile, name, 1)
        (_, later, more, finished, _), higher = in_fresh_process(_profile, name, 10)
        growth = f"{later / seconds:.1f}" if finished else f"> {later / seconds:.0f} (unfinished)"
        sizes = f"{jacobians}, {more}", f"{peak:.2f}, {higher:.2f}"
        rows.append([title, growth, *sizes, *(f"{share:.0%}" for share in shares)])
    header += ["in the user's functions", "in linear algebra"]
    yield Table("Growth, and shares of the time at the usual size", header, rows)
