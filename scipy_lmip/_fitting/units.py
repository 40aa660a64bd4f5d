"""Quantities with units, such as astropy's and pint's, known only by their methods; and times.

Each is converted by its own library, or refused.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._common import UNMASKABLE, mask_of, show


def unit_of(value: Any) -> Any:
    """The unit of a quantity that can be converted, or else None."""
    if type(value) is np.ndarray or not hasattr(value, "to"):
        return None
    unit = getattr(value, "unit", None)
    unit = getattr(value, "units", None) if unit is None else unit
    return None if isinstance(unit, str) else unit


def magnitude(value: Any) -> Any:
    """A value without its unit. It keeps any mask."""
    if unit_of(value) is None:
        return value
    numbers = value.magnitude if hasattr(value, "magnitude") else value.value
    mask = mask_of(value)
    return (
        numbers if mask is None else np.ma.array(getattr(numbers, "unmasked", numbers), mask=mask)
    )


def quantity_like(other: Any, numbers: Any) -> Any:
    """Numbers in the unit of another quantity."""
    unit = unit_of(other)
    return type(other)(numbers, unit) if hasattr(other, "magnitude") else numbers * unit


def first_quantity(value: Any) -> Any:
    """The value itself, or the first in a list or a labelled array. None if there is none."""
    if isinstance(value, list | tuple):
        parts = () if {*map(type, value)} <= UNMASKABLE else map(first_quantity, value)
        return next((part for part in parts if part is not None), None)
    value = getattr(value, "data", None) if hasattr(value, "dims") else value
    return None if unit_of(value) is None else value


def converted(value: Any, unit: Any, name: str, owner: str) -> Any:
    """The numbers of a quantity, or of a list of them, in the unit of the argument `owner`."""
    if isinstance(value, list | tuple):
        return [converted(part, unit, name, owner) for part in value]
    if value is np.ma.masked:
        return value
    value = value.data if hasattr(value, "dims") else value
    try:
        numbers = magnitude(value if unit_of(value) == unit else value.to(unit))
    except Exception as error:  # each package has its own
        raise _unconvertible(name, unit_of(value), owner, unit) from error
    return numbers if (mask := mask_of(value)) is None else np.ma.array(numbers, mask=mask)


def _unconvertible(name: str, own: Any, owner: str, unit: Any) -> ValueError:
    given, wanted = ("none" if each is None else show(str(each)) for each in (own, unit))
    return ValueError(
        f"{name} must have a unit that converts to that of `{owner}`, {wanted}, got {given}."
    )


def _time_unit(value: Any) -> Any:
    """One tick of NumPy's dates or time spans, which are read as counts of it."""
    if isinstance(value, list | tuple):
        is_time = {*map(type, value)} & {np.timedelta64, np.datetime64}
        value = np.array([each for each in value if type(each) in is_time]) if is_time else None
    dtype = getattr(value, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind in "mM"):
        return None
    base, count = np.datetime_data(dtype)
    return np.timedelta64(count, base)  # type: ignore[call-overload]


def refuse_units(value: Any, name: str) -> None:
    """The parameters are plain numbers, so a start or a bound has no unit to go to."""
    if isinstance(value, Mapping | list | tuple):
        parts = list(value.values()) if isinstance(value, Mapping) else value
        for part in () if {*map(type, parts)} <= {float, int} else parts:
            refuse_units(part, name)
    elif (unit := _unit_or_time(value)) is not None and str(unit) not in ("", "dimensionless"):
        raise ValueError(
            f"`{name}` must hold plain numbers, as the parameters are, got the unit "
            f"{show(str(unit))}. Convert it to the unit that the model expects, and drop that."
        )


def _unit_or_time(value: Any) -> Any:
    unit = _unit_or_tick(value)
    return unit.dtype if isinstance(unit, np.timedelta64) else unit


def units_of(xdata: Any, ydata: Any) -> tuple[Any, Any]:
    """Each is None, a unit or a tick of time. That of x is a list if its predictors are."""
    if type(xdata) is type(ydata) is np.ndarray and xdata.dtype.kind == "f":
        return None, None
    of_x = [*map(_unit_or_tick, xdata)] if _are_predictors(xdata, "sigma_x") else None
    return of_x if of_x and any(u is not None for u in of_x) else _unit_or_tick(xdata), unit_of(
        first_quantity(ydata)
    )


def _unit_or_tick(value: Any) -> Any:
    tick = _time_unit(value)
    return unit_of(first_quantity(value)) if tick is None else tick


def numbers_in(x: Any, unit: Any) -> Any:
    """Other values of the predictor, as numbers in the unit that `units_of` has found."""
    if isinstance(unit, list):
        return [numbers_in(*pair) for pair in zip(x, unit, strict=True)]
    if _time_unit(x) is not None and isinstance(unit, np.timedelta64):
        times = np.asarray(x)
        return (times - np.zeros((), times.dtype)) / unit
    if _time_unit(x) is not None:
        raise _unconvertible("`x`", np.asarray(x).dtype, "xdata", unit)
    return (
        x
        if first_quantity(x) is None
        else converted(x, "" if unit is None else unit, "`x`", "xdata")
    )


def pure_numbers(values: Any) -> Any:
    """A model's values, to be compared with data that have no unit."""
    if type(values) is np.ndarray or (quantity := first_quantity(values)) is None:
        return values
    try:
        return np.asanyarray(converted(values, "", "", ""))
    except ValueError as error:
        raise _unconvertible("The value of `f`", unit_of(quantity), "ydata", None) from error


def deviations_in(sigma: Any, data: Any, name: str, owner: str, power: int = 1) -> Any:
    """Standard deviations in the unit of their data. Plain numbers are in that unit already."""
    if isinstance(sigma, list | tuple):
        if {*map(type, sigma)} <= {float, int}:
            return sigma
        owners = data if _are_predictors(data, name) and len(data) == len(sigma) else None
        pairs = zip(sigma, owners or [data] * len(sigma))
        return [deviations_in(*pair, name, owner, power) for pair in pairs]
    if (own := _unit_or_time(sigma)) is None:
        return sigma
    if _are_predictors(data, name):
        parts = sigma if np.shape(sigma)[:1] == (len(data),) else [sigma] * len(data)
        return deviations_in(list(parts), data, name, owner)
    try:
        return _as_differences(sigma, data, power)
    except Exception as error:
        raise _unconvertible(f"`{name}`", own, owner, _unit_or_time(data)) from error


def _are_predictors(data: Any, name: str) -> bool:
    is_list = name == "sigma_x" and isinstance(data, list | tuple) and len(data) > 0
    return is_list and (isinstance(data[0], list | tuple) or np.ndim(magnitude(data[0])) > 0)


def _as_differences(sigma: Any, data: Any, power: int) -> Any:
    """By what they add to the data, so an offset as in Celsius, or a logarithm, does no harm."""
    if _time_unit(sigma) is not None:
        return np.asanyarray(sigma) / _time_unit(data)
    sigma, data = first_quantity(sigma), first_quantity(data)
    if data is None and str(unit_of(sigma)) in ("", "dimensionless"):
        return magnitude(sigma)
    if power == 1 and unit_of(sigma) == unit_of(data):
        return magnitude(sigma)
    zero = quantity_like(data, 0.0)
    difference = unit_of(quantity_like(data, 1.0) - zero)
    if power == 2:
        return converted(sigma, difference**2, "", "")
    steps = quantity_like(sigma, np.array([1.0, 2.0])) - quantity_like(sigma, 0.0)
    steps = steps.to(difference) if hasattr(steps, "magnitude") else steps  # pint adds only those
    one, two = magnitude((zero + steps).to(unit_of(data)))
    if not np.isclose(two / one, 2):
        raise ValueError("The conversion is not proportional.")
    return magnitude(sigma) * one


class InUnit:
    """A model whose values, if they have a unit, come in that of the data."""

    def __init__(self, f: Any, jac: Any, unit: Any) -> None:
        self.f, self.jac, self.unit = f, jac, unit
        self._own: Any = None  # the last value, if it was converted

    def values(self, *arguments: Any) -> Any:
        value = self.f(*arguments)
        if (quantity := first_quantity(value)) is None or unit_of(value) == self.unit:
            return magnitude(value)
        try:
            numbers = converted(value, self.unit, "The value of `f`", "ydata")
        except ValueError as error:
            try:  # a pure number is in the data's unit, as any plain value is
                return pure_numbers(value)
            except ValueError:
                raise error from None
        self._own = quantity
        return numbers

    def jacobian(self, *arguments: Any) -> Any:
        """One without a unit belongs to the model's own values."""
        matrix = self.jac(*arguments)
        if (own := self._own if unit_of(matrix) is None else matrix) is None:
            return matrix
        ends = [quantity_like(own, end) for end in (0.0, 1.0)]
        zero, one = (converted(end, self.unit, "The value of `jac`", "ydata") for end in ends)
        return (
            np.multiply(magnitude(matrix), one - zero)
            if isinstance(matrix, list)
            else magnitude(matrix) * (one - zero)
        )


def without_units(
    f: Any, jac: Any, xdata: Any, ydata: Any, sigma: Any, sigma_x: Any
) -> tuple[Any, ...]:
    """The same arguments, all in the units of the data. Only `xdata` may keep its own."""
    if sigma_x is not None:
        sigma_x = deviations_in(sigma_x, xdata, "sigma_x", "xdata")
    if isinstance(xdata, list | tuple) and first_quantity(xdata) is not None:
        has_several = _are_predictors(xdata, "sigma_x")
        xdata = [_numbers(x, "xdata") for x in xdata] if has_several else _numbers(xdata, "xdata")
    if (unit := unit_of(first_quantity(ydata))) is not None:
        model = InUnit(f, jac, unit)
        f, jac = model.values, model.jacobian if callable(jac) else jac
    numbers = _numbers(ydata, "ydata")
    if sigma is not None:
        sigma = deviations_in(sigma, ydata, "sigma", "ydata", 1 + _is_covariance(sigma, numbers))
    return f, jac, xdata, numbers, sigma, sigma_x


def _numbers(value: Any, name: str) -> Any:
    """Those of a list of quantities are in the unit of the first."""
    unit = unit_of(first_quantity(value))
    return value if unit is None else converted(value, unit, f"Each entry of `{name}`", name)


def _is_covariance(sigma: Any, ydata: Any) -> bool:
    """Whether a quantity has the shape of a covariance matrix, and not that of deviations."""
    if first_quantity(sigma) is None:
        return False
    shape = np.shape(ydata)
    return np.shape(_numbers_of(sigma)) == shape[-1:] * 2 != shape[-2:]


def _numbers_of(value: Any) -> Any:
    return list(map(_numbers_of, value)) if isinstance(value, list | tuple) else magnitude(value)


def for_plain_x(f: Any, jac: Any, xdata: Any) -> tuple[Any, Any, Any]:
    """`xdata` without its unit, and a model that puts it back wherever a single fit keeps it."""
    if (quantity := first_quantity(xdata)) is None:
        return f, jac, xdata
    if not isinstance(xdata, np.ndarray):
        unit = quantity_like(quantity, 1.0)
        f = partial(_with_unit, f, unit)
        jac = partial(_with_unit, jac, unit) if callable(jac) else jac
    return f, jac, magnitude(quantity)


def _with_unit(function: Any, unit: Any, x: Any, *parameters: Any) -> Any:
    return function(quantity_like(unit, x), *parameters)
