"""Data in other packages' containers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose

from scipy_lmip import curve_fit, curve_fit_batch

from ..api.test_masks import GAPS, SIGMA, check, hidden, model
from ..helpers import DATA, T, decay, solve


class FileVariable:
    """Like a netCDF variable, it shows its mask only as an array."""

    def __init__(self, values, mask):
        self.values = np.ma.array(values, mask=mask)

    def __array__(self, dtype=None, copy=None):
        return self.values


def as_list(values, mask):
    return [np.ma.masked if gap else value for value, gap in zip(values, mask)]


@pytest.mark.parametrize("container", [Masked, MaskedColumn, NDDataArray, FileVariable, as_list])
@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_masks(name, container):
    given = {"xdata": T, "ydata": DATA, "sigma": SIGMA}
    given[name] = container(hidden(given[name]).data, mask=GAPS)
    found = curve_fit(lambda t, a, k, c: model(np.asarray(t), a, k, c), **given)
    check(found, SIGMA[~GAPS])


@pytest.mark.parametrize("container", [Masked, FileVariable])
def test_masks_in_a_batch(container):
    data = container(np.tile(hidden(DATA).data, (2, 1)), mask=np.tile(GAPS, (2, 1)))
    fits = curve_fit_batch(model, T, data, [1, 1, 1])
    check((fits.x[1], fits.cov[1]))


def test_masked_residuals():
    fit = solve(lambda p: Masked(decay(p) + 99 * GAPS, mask=GAPS), [1, 1, 1])
    assert_allclose(fit.x, solve(lambda p: decay(p)[~GAPS], [1, 1, 1]).x)


@pytest.mark.parametrize(
    "xdata", [pd.Series(T), pd.DataFrame({"t": T}), xr.DataArray(T, dims="t")], ids=type
)
def test_xdata_keeps_its_type_when_nan_is_omitted(xdata):
    seen = set()

    def typed(x, a, k, c):
        seen.add((type(x), len(x)))
        return model(np.ravel(x), a, k, c)

    check(curve_fit(typed, xdata, np.where(GAPS, np.nan, DATA), nan_policy="omit"))
    assert seen == {(type(xdata), np.count_nonzero(~GAPS))}


def test_a_coordinate_called_mask_hides_nothing():
    labelled = xr.DataArray(DATA, dims="t", coords={"mask": ("t", GAPS)})
    assert_allclose(curve_fit(model, T, labelled)[0], curve_fit(model, T, DATA)[0])


def test_a_table_with_text_reaches_the_model():
    table = pd.DataFrame({"t": T, "label": "a"})
    found = curve_fit(lambda x, a, k, c: model(x["t"], a, k, c), table, DATA)[0]
    assert_allclose(found, curve_fit(model, T, DATA)[0])
