"""The result of a batch: its fields, and its maps by name."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import note, notes_of
from ..._common import Array
from ..labels import axes_of


class Batch(OptimizeResult):
    """`params` and `stderr` are no fields, for those are all arrays, and can be saved as such."""

    @property
    def params(self) -> dict[str, Any]:
        return self._maps(self["x"])

    @property
    def stderr(self) -> dict[str, Any]:
        return self._maps(np.sqrt(np.einsum("...ii->...i", self["cov"])))

    def _maps(self, values: Array) -> dict[str, Any]:
        notes = notes_of(self)
        return {
            name: _labelled(notes.get("frame"), values[..., k], name)
            for k, name in enumerate(notes["names"])
        }

    def __dir__(self) -> list[str]:
        return [*self, "params", "stderr"]


def as_result(fields: dict[str, Array], shape: tuple[int, ...]) -> Batch:
    fields = {**fields, "success": fields["status"] > 0}
    return Batch({k: v.reshape(shape + v.shape[1:]) for k, v in fields.items()})


def label(batch: Batch, names: list[str], ydata: Any) -> None:
    """Give the maps the names of the parameters, and the labels that the curves have in `ydata`."""
    note(batch, names=names)
    if len(axes_of(ydata)) < 2 or ydata.shape[:-1] != batch.status.shape:
        return
    if not hasattr(ydata, "dims"):
        note(batch, frame=ydata.iloc[:, 0].isna())
        return
    frame = ydata.isel({ydata.dims[-1]: 0}, drop=True)
    frame = frame.copy(deep=False, data=np.zeros(frame.shape, bool)).compute()
    frame.attrs, frame.encoding = {}, {}  # those of the data, such as their unit, suit no parameter
    note(batch, frame=frame)
    if "parameter" not in (*frame.dims, *frame.coords):
        wide = frame.expand_dims(parameter=names, axis=-1)
        batch.active_mask = _labelled(wide, batch.active_mask, "active_mask")


def _labelled(frame: Any, values: Array, name: str) -> Any:
    if frame is None:
        return values
    if hasattr(frame, "dims"):
        return frame.copy(deep=False, data=values).rename(name)
    return type(frame)(values, frame.index, name=name)
