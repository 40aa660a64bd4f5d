"""Peak memory, and where the time goes."""

import linecache
import multiprocessing
import re
import resource
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace

from scipy.sparse.linalg import LinearOperator

# Lines whose time is that of a factorisation, a solve with one, or a matrix product
COMPILED = re.compile(
    r"lapack\.|blas\.|gstrf|lu\.solve|qdldl\.Solver\(|\.update\(upper|factors\.solve|gufunc|"
    r"\.T\.dot\(|matrix\.dot\(|dot\(self\.matrix|weighted\b.*dot|dot\(weighted|^\s*fn\(|csr_mat"
)


def _with_peak(function, *arguments):
    value = function(*arguments)
    if sys.platform == "linux":  # there `ru_maxrss` starts from the parent's
        with open("/proc/self/status") as status:
            return value, int(re.search(r"VmHWM:\s*(\d+)", status.read())[1]) * 1024 / 1e9
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function, *arguments):
    """The function's value, and the peak resident memory of the process that ran it, in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def within_limits(function, seconds, gigabytes=10):
    """The function's value from a forked process, or None if that runs out of time or memory."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run():
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)
        with suppress(MemoryError, SystemError):  # SuperLU raises either when it cannot allocate
            sender.send(function())

    process = context.Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def time_shares(solve, problem):
    """The shares of a solve's time in the problem's own functions, and in compiled linear algebra.

    The first is timed. The second is sampled: a signal waits for a compiled call to end, so each
    sample is weighted by the time since the last.
    """
    spent, start = Counter(), time.perf_counter()
    last, inside = start, False

    def sample(_, frame):
        nonlocal last
        now = time.perf_counter()
        line = linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0)
        if not inside and COMPILED.search(line):
            spent["algebra"] += now - last
        last = now

    def clocked(function):
        def wrapper(x):
            nonlocal last, inside
            begun, inside = time.perf_counter(), True
            value = function(x)
            last, inside = time.perf_counter(), False
            spent["user"] += last - begun
            if isinstance(value, LinearOperator):
                return LinearOperator(
                    value.shape, clocked(value.matvec), clocked(value.rmatvec), dtype=float
                )
            return value

        return wrapper if callable(function) else function

    previous = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        solve(replace(problem, fun=clocked(problem.fun), jac=clocked(problem.jac)))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    total = time.perf_counter() - start
    return spent["user"] / total, spent["algebra"] / total
