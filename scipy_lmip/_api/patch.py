"""`patch_scipy`: other packages' calls of SciPy's fitters, sent to ours."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Self

import scipy.optimize

from .._fitting.curve_fit import curve_fit
from .._problem.arguments import SCIPY_METHODS
from .delegate import SCIPYS
from .least_squares import least_squares_constrained
from .leastsq import leastsq


def _on_our_solver(fitter: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`fitter`, with 'lmm-ip' in place of any of SciPy's methods."""
    signature = inspect.signature(fitter)
    place = list(signature.parameters).index("method")

    def ours(method: Any) -> Any:
        return "lmm-ip" if method is None or method in SCIPY_METHODS else method

    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > place:
            arguments = (*arguments[:place], ours(arguments[place]), *arguments[place + 1 :])
        else:
            keywords["method"] = ours(keywords.get("method"))
        return fitter(*arguments, **keywords)

    call.__name__ = call.__qualname__ = name  # by which it pickles
    call.__doc__ = fitter.__doc__
    vars(call)["__signature__"] = signature
    return call


patched_least_squares = _on_our_solver(least_squares_constrained, "patched_least_squares")
patched_curve_fit = _on_our_solver(curve_fit, "patched_curve_fit")


def patched_leastsq(*arguments: Any, **keywords: Any) -> Any:
    """`leastsq` as another object, so that undoing leaves a user's own import of ours alone."""
    return leastsq(*arguments, **keywords)


vars(patched_leastsq)["__signature__"] = inspect.signature(leastsq)
REPLACEMENTS = {
    "least_squares": patched_least_squares,
    "leastsq": patched_leastsq,
    "curve_fit": patched_curve_fit,
}


def _bindings(functions: dict[int, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each global of a module that holds one of some functions, which are keyed by their `id`.

    SciPy's inner modules keep their own, so a call that we hand over stays with SciPy.
    """
    for module_name, module in list(sys.modules.items()):
        package = module_name.partition(".")[0]
        if package in ("scipy", "scipy_lmip") and module is not scipy.optimize:
            continue
        try:  # `vars` would make a lazy module load
            names = object.__getattribute__(module, "__dict__")
        except AttributeError:
            continue
        if isinstance(names, dict):
            yield from ((names, k) for k, v in list(names.items()) if id(v) in functions)


class Patch:
    """What `patch_scipy` returns. SciPy's functions come back once every patch is undone."""

    _lock = threading.Lock()
    _active: set["Patch"] = set()
    _displaced: dict[int, Any] = {}  # what `scipy.optimize` held, by the `id` of its replacement

    def __init__(self) -> None:
        with self._lock:
            ours = {id(SCIPYS[name]): new for name, new in REPLACEMENTS.items()}
            for name, new in REPLACEMENTS.items():
                if (present := getattr(scipy.optimize, name)) is not new:
                    self._displaced[id(new)], ours[id(present)] = present, new
            self._replace(ours)
            self._active.add(self)

    @staticmethod
    def _replace(functions: dict[int, Any]) -> None:
        for names, key in _bindings(functions):
            names[key] = functions[id(names[key])]

    def undo(self) -> None:
        """Give every module SciPy's functions back, also one that was imported meanwhile."""
        with self._lock:
            if self._active == {self}:
                self._replace(self._displaced)
            self._active.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()


def patch_scipy() -> Patch:
    """Send all calls of SciPy's `least_squares`, `leastsq` and `curve_fit` to this package.

    It takes effect at once, in all threads of this process: in `scipy.optimize`, and in every
    module that has imported one of the three. Their calls then run on 'lmm-ip', whichever of
    SciPy's methods they name. A call of our own functions with ``method='trf'`` still reaches
    SciPy, and so does a reference that is kept elsewhere than in a module's globals.

    Returns
    -------
    patch : context manager
        ``patch.undo()``, or the end of a ``with`` block, restores SciPy's functions. Patches may
        be nested.

    Examples
    --------
    >>> import scipy.optimize
    >>> from scipy_lmip import patch_scipy
    >>> with patch_scipy():
    ...     fit = scipy.optimize.least_squares(lambda x: x - 3, [1], bounds=(0, 2), method="trf")
    >>> fit.x, fit.bound_multipliers.round(6)
    (array([2.]), array([1.]))
    """
    return Patch()
