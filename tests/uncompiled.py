"""With `pytest -p tests.uncompiled`, the engine runs as it does where it could not be compiled."""

import sys
import warnings

sys.modules["scipy_lmip._engine._compiled"] = None
with warnings.catch_warnings(action="ignore"):
    import scipy_lmip  # noqa: F401
