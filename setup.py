"""Compiles the engine. If that fails, the install goes on, and the same source runs uncompiled."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Without contraction, all processors round alike. GCC's own memset is slow on small objects.
FLAGS = ["-g0", "-ftree-vectorize", "-fno-math-errno", "-ffp-contract=off", "-fno-builtin-memset"]

is_checked = bool(os.environ.get("SCIPY_LMIP_CHECKED"))  # see CONTRIBUTING.md
engine = Extension(
    "scipy_lmip._engine._compiled",
    ["scipy_lmip/_engine/_compiled.pyx"],
    extra_compile_args=[] if os.name == "nt" else FLAGS,
)
directives = {
    "language_level": 3,
    "infer_types": True,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    "wraparound": False,
    "boundscheck": is_checked,
    "nonecheck": is_checked,
    "initializedcheck": is_checked,
}
built = Path("build", "checked" if is_checked else "plain")
(engine,) = cythonize([engine], compiler_directives=directives, build_dir=str(built))
engine.optional = True
setup(ext_modules=[engine])
