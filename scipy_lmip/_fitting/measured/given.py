"""The arguments of a fit as people hold them: with names, labels and units."""

from typing import Any, NamedTuple

from .counts import means_counts
from .labels import axes_of, in_order_of_data
from .names import by_labels, by_position, without_switches
from .units import without_units


class Given(NamedTuple):
    """All is by position and in the units of the data. `named` has the model's signature."""

    named: Any
    f: Any
    jac: Any
    xdata: Any
    ydata: Any
    sigma: Any
    sigma_x: Any
    p0: Any
    bounds: Any
    are_counts: bool


def read_given(f: Any, jac: Any, data: tuple[Any, ...], p0: Any, bounds: Any) -> Given:
    """`data` holds `xdata`, `ydata`, `sigma` and `sigma_x`."""
    xdata, ydata, sigma, sigma_x = data
    named, jac = without_switches(f, jac, p0, bounds)
    p0, bounds = by_position(named, *by_labels(named, p0, bounds, axes_of(ydata)[:-1]))
    are_counts = means_counts(sigma)
    deviations = in_order_of_data(xdata, ydata, None if are_counts else sigma, sigma_x)
    plain = without_units(named, jac, xdata, ydata, *deviations)
    return Given._make([named, *plain, p0, bounds, are_counts])
