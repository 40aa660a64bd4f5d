"""Quantities with units, such as astropy's and pint's, known only by their methods."""

from typing import Any

import numpy as np

from ..._common import mask_of, show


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


def converted(value: Any, unit: Any, name: str, owner: str) -> Any:
    """The numbers of a quantity in this unit, which is that of the argument `owner`."""
    try:
        numbers = magnitude(value.to(unit))
    except Exception as error:  # each package has its own
        raise ValueError(
            f"{name} must have a unit that converts to that of `{owner}`, {show(str(unit))}, "
            f"got {show(str(unit_of(value)))}."
        ) from error
    return numbers if (mask := mask_of(value)) is None else np.ma.array(numbers, mask=mask)


def deviations_in(sigma: Any, data: Any, name: str, owner: str, power: int = 1) -> Any:
    """Standard deviations in the unit of their data. Plain numbers are in that unit already.

    They are differences, so a scale with an offset, such as Celsius, changes nothing.
    """
    if isinstance(sigma, list | tuple) and any(unit_of(part) is not None for part in sigma):
        is_parallel = isinstance(data, list | tuple) and len(data) == len(sigma)
        owners = data if is_parallel else [data] * len(sigma)
        return [deviations_in(*pair, name, owner, power) for pair in zip(sigma, owners)]
    if unit_of(sigma) is None:
        return sigma
    if isinstance(data, list | tuple) and data:  # several predictors, or single readings
        if np.ndim(magnitude(data[0])):
            parts = sigma if np.shape(sigma)[:1] == (len(data),) else [sigma] * len(data)
            return deviations_in(list(parts), data, name, owner)
        data = data[0]
    if (unit := unit_of(data)) is None or (power == 1 and unit_of(sigma) == unit):
        return magnitude(sigma)
    if hasattr(data, "magnitude"):  # pint has units of their own for such differences
        unit = unit_of(type(data)(1, unit) - type(data)(0, unit))
    return converted(sigma, unit**power, f"`{name}`", owner)


class InUnit:
    """A model whose values, if they have a unit, come in that of the data."""

    def __init__(self, f: Any, jac: Any, unit: Any) -> None:
        self.f, self.jac, self.unit = f, jac, unit
        self._own: Any = None  # the last value, if it was converted

    def values(self, *arguments: Any) -> Any:
        value = self.f(*arguments)
        if unit_of(value) is None or unit_of(value) == self.unit:
            return magnitude(value)
        try:
            numbers, self._own = converted(value, self.unit, "The value of `f`", "ydata"), value
        except ValueError as error:
            try:  # a pure number is in the data's unit, as any plain value is
                return magnitude(value.to(""))
            except Exception:
                raise error from None
        return numbers

    def jacobian(self, *arguments: Any) -> Any:
        """One without a unit belongs to the model's own values."""
        matrix = self.jac(*arguments)
        if (own := self._own if unit_of(matrix) is None else matrix) is None:
            return matrix
        ends = [type(own)(end, unit_of(own)) for end in (0.0, 1.0)]
        zero, one = (converted(end, self.unit, "The value of `jac`", "ydata") for end in ends)
        return (
            np.multiply(magnitude(matrix), one - zero)
            if isinstance(matrix, list)
            else magnitude(matrix) * (one - zero)
        )


def without_units(
    f: Any, jac: Any, xdata: Any, ydata: Any, sigma: Any, sigma_x: Any
) -> tuple[Any, ...]:
    """The model, `jac`, `ydata`, `sigma` and `sigma_x`, all in the units of the data."""
    if sigma_x is not None:
        sigma_x = deviations_in(sigma_x, xdata, "sigma_x", "xdata")
    if not (sigma is None or type(sigma) is np.ndarray):
        sigma = deviations_in(sigma, ydata, "sigma", "ydata", 1 + _is_covariance(sigma, ydata))
    if (unit := unit_of(ydata)) is not None:
        model = InUnit(f, jac, unit)
        f, jac = model.values, model.jacobian if callable(jac) else jac
    return f, jac, magnitude(ydata), sigma, sigma_x


def _is_covariance(sigma: Any, ydata: Any) -> bool:
    """Whether a quantity has the shape of a covariance matrix, and not that of deviations."""
    if unit_of(sigma) is None:
        return False
    shape = np.shape(magnitude(ydata)) if unit_of(ydata) is not None else (len(ydata),)
    return np.shape(magnitude(sigma)) == shape[-1:] * 2 != shape[-2:]
