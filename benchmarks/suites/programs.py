"""Other people's quadratic programs, beside PIQP."""

import time
from functools import partial

import numpy as np

from .. import peers
from ..problems import programs
from ..report import Table, geometric_mean, progress, timed

LIMIT = 10.0  # seconds within which a program counts as solved
cpu_timed = partial(timed, budget=0.3, clock=time.process_time)


def programs_suite(seed=0):
    """Fifty Maros-Mészáros programs, as published and disguised. Give a seed for other units."""
    rng, rows = np.random.default_rng(int(seed)), []
    published = [programs.load(row) for row in programs.listed()]
    forms = {"as published": published, "disguised": [p.disguised(rng) for p in published]}
    for form, group in forms.items():
        ratios, missed, false, by_peer = {}, [], 0, 0
        for program in progress(group):
            theirs, x = cpu_timed(program.by_piqp)
            ours, fit = cpu_timed(partial(peers.ours, program.problem()))
            is_right = program.is_solved(fit.x)
            by_peer += program.is_solved(x)
            false += fit.success and not is_right
            if fit.success and is_right and ours <= LIMIT:
                ratios[program.name] = ours / theirs
            else:
                missed.append(program.name)
        worst = max(ratios, key=ratios.get)
        times = geometric_mean(ratios.values()), f"{ratios[worst]:.0f}, {worst}"
        rows.append([form, len(ratios), ", ".join(missed) or "none", false, by_peer, *times])
    header = ["programs", "we solve", "missed", "false successes", "PIQP solves"]
    yield Table("Quadratic programs", [*header, "our time / its", "worst"], rows)
