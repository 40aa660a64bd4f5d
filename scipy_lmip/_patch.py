"""`patch_scipy`: other packages' calls of SciPy's fitters, sent to ours."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import scipy.optimize

from ._api.arguments import SCIPY_METHODS
from ._api.least_squares import SCIPYS, least_squares_constrained
from ._fitting.curve_fit import curve_fit
from ._fitting.leastsq import leastsq


def _while_patched(name: str, fitter: Callable[..., Any]) -> Callable[..., Any]:
    """`fitter`, with ours in place of any of SciPy's methods. Without a patch it is SciPy's."""
    signature = inspect.signature(fitter)
    place = [*signature.parameters, "method"].index("method")

    def call(*arguments: Any, **keywords: Any) -> Any:
        if not Patch.active:
            return SCIPYS[name](*arguments, **keywords)
        if len(arguments) > place:
            method = _our_method(name, arguments[place], keywords)
            arguments = (*arguments[:place], method, *arguments[place + 1 :])
        elif "method" in signature.parameters:
            keywords["method"] = _our_method(name, keywords.get("method"), keywords)
        return fitter(*arguments, **keywords)

    call.__name__ = call.__qualname__ = f"patched_{name}"  # by which it pickles
    call.__doc__ = fitter.__doc__
    vars(call)["__signature__"] = signature
    return call


def _our_method(name: str, method: Any, keywords: dict[str, Any]) -> Any:
    if name == "curve_fit" and method in (None, "lm") and "factor" not in keywords:
        return None  # the default, which refuses too few points as 'lm' does
    return "lmm-ip" if method is None or method in SCIPY_METHODS else method


patched_least_squares = _while_patched("least_squares", least_squares_constrained)
patched_leastsq = _while_patched("leastsq", leastsq)
patched_curve_fit = _while_patched("curve_fit", curve_fit)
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
    active: ClassVar[set["Patch"]] = set()
    _held: ClassVar[list[tuple[dict[str, Any], str, Any, Any]]] = []  # each name's old and new
    _displaced: ClassVar[dict[int, Any]] = {}  # from `scipy.optimize`, by its replacement's `id`

    def __init__(self) -> None:
        with self._lock:
            ours = {id(SCIPYS[name]): new for name, new in REPLACEMENTS.items()}
            for name, new in REPLACEMENTS.items():
                if (present := getattr(scipy.optimize, name)) is not new:
                    self._displaced[id(new)], ours[id(present)] = present, new
            self.active.add(self)
            for names, key in _bindings(ours):
                old = names[key]
                names[key] = ours[id(old)]
                self._held.append((names, key, old, names[key]))

    def undo(self) -> None:
        """Give each name what it held. One that was bound meanwhile gets what SciPy's held."""
        with self._lock:
            if self.active == {self}:
                while self._held:
                    names, key, old, new = self._held.pop()
                    if names.get(key) is new:
                        names[key] = old
                for names, key in _bindings(self._displaced):
                    names[key] = self._displaced[id(names[key])]
            self.active.discard(self)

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
        ``patch.undo()``, or the end of a ``with`` block, gives each name back what it held, and
        any other reference reaches SciPy again. Patches may be nested.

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
