"""The driver of one fit: it answers each request by calling the function."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare

from .._common import Quiet

if cython.compiled:
    from cython.cimports.cpython.exc import PyErr_CheckSignals
else:
    from .curve import Curve
    from .distances import Distances
    from .objective import Evaluation, Requests
    from .probes import Probes
    from .requests import EXPLORING, ON_BOUND, Derivative, Request
    from .vectors import DROPPED, NAN, address, copy_of, full, is_plain, vector


@cython.cclass
class Function:
    """A function whose subclass gives its values and Jacobians, as checked arrays.

    If it sets `direct` or `curve`, that is called instead of `value`, and only what is not a
    float64 vector of `length` goes through a check. `distances` serve the difference probes.
    """

    caller = declare(object, visibility="readonly")
    direct = declare(object, visibility="public")
    curve = declare(Curve, visibility="public")
    distances = declare(Distances, visibility="public")
    length = declare(Int, visibility="public")
    is_parallel = declare(bint, visibility="public")  # then `values` gets all probes at once
    m = declare(Int, visibility="public")  # the number of residuals, once it is known

    def __init__(self, caller: Any) -> None:
        self.caller, self.direct, self.curve, self.distances = caller, None, None, None
        self.length, self.m, self.is_parallel = -1, -1, False

    def value(self, x: Any) -> Any:
        raise NotImplementedError

    def values(self, points: list, is_exploring: bint) -> list:
        raise NotImplementedError

    def jacobian(self, x: Any, f: Any) -> Any:
        raise NotImplementedError

    def accept(self, value: Any) -> Any:
        """What `direct` has returned, as a new vector."""
        raise NotImplementedError

    def accept_curve(self, values: Any) -> Any:
        """The residuals for what the model of `curve` has returned."""
        raise NotImplementedError

    def note_first(self, mask: Any, length: Int) -> None:
        """Set `length` and `m`."""
        raise NotImplementedError

    def drive(self, requests: Requests) -> Any:
        """Answer the requests of a part of the engine, and return what it returns."""
        send, reply, quiet = requests.send, None, None
        try:
            while True:
                try:
                    reply = send(reply)
                except StopIteration as end:
                    return end.value
                while isinstance(reply, Request):
                    request: Request = reply
                    # One quiet block lasts for as long as the engine explores.
                    if quiet is None and request.mode & EXPLORING:
                        quiet = Quiet()
                        quiet.__enter__()
                    elif quiet is not None and not request.mode & EXPLORING:
                        quiet.__exit__()
                        quiet = None
                    self._answer(request)
                    reply, request = request.reply(), DROPPED
                if cython.compiled:  # a function that is compiled too would not notice Ctrl-C
                    PyErr_CheckSignals()
        finally:
            if quiet is not None:
                quiet.__exit__()

    @cython.cfunc
    def _answer(self, request: Request) -> None:
        values = None
        if self.is_parallel and not isinstance(request, (Evaluation, Derivative)):
            values = self._values_at_once(request)
        for k in range(request.count):
            try:
                if isinstance(request, Derivative):
                    derivative: Derivative = request
                    derivative.matrix = self.jacobian(derivative.x.array(), derivative.f.array())
                elif values is not None:
                    request.take(k, vector(values[k]))
                else:
                    self._evaluate(request, k)
            except Exception as error:
                if not request.mode:
                    raise
                request.failure = type(error)
                if not isinstance(request, Derivative):
                    request.take(k, full(max(self.m, 1), NAN))

    @cython.cfunc
    def _values_at_once(self, request: Request) -> list:
        points = []
        for k in range(request.count):
            points.append(request.point(k).copied())
        try:
            return self.values(points, request.mode == EXPLORING)
        except Exception:
            if not request.mode:
                raise
            return [full(max(self.m, 1), NAN).array()] * request.count

    @cython.cfunc
    def _evaluate(self, request: Request, k: Int) -> None:
        x = request.point(k)
        if request.mode & ON_BOUND:
            value = self.caller.raising_on_division(self.value, x.array())
        elif self.distances is not None and isinstance(request, Probes):
            probes: Probes = request
            request.take(k, self.distances.beside(probes.x, x))
            return
        elif self.curve is not None:
            value = self.curve.call(self.caller.run, x)
            m = self.curve.data.n
            if self.m < 0 and is_plain(value, m):
                self.note_first(None, m)
            if self.length == m and is_plain(value, m):
                request.take(k, self.curve.compare(value))
                return
            value = self.caller.run(self.accept_curve, value)
        elif self.direct is not None:
            value = self.caller.run(self.direct, x.copied())
            if is_plain(value, self.length):  # `fun` may reuse its buffer
                request.take(k, copy_of(address(value), self.length))
                return
            value = self.accept(value)
        else:
            value = self.value(x.array())
        request.take(k, vector(value))
