"""Frames as JSON and plain arrays, keeping their dtypes and index, without pickle."""

import datetime as dt
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from matchwright.solvers.errors import DataError

# Scalars that are rebuilt from their text. A subclass must come before its base.
_TEXTUAL: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_SEQUENCES = {"tuple": tuple, "list": list}


class Encoder:
    """Turns values into JSON data, and collects the arrays that the data refer to by number."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def array(self, values: np.ndarray) -> int:
        """Keep an array, and return the number by which the JSON data refer to it."""
        self.arrays.append(values)
        return len(self.arrays) - 1

    def scalar(self, value: Any) -> Any:
        """Return one cell or label as JSON data. Raise TypeError if its type is unknown."""
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return ["float", str(value)]
        return value if isinstance(value, str | int | float | None) else self._tagged(value)

    def _tagged(self, value: Any) -> list[Any]:
        """Return a value that JSON has no type for, as a tag and the data to rebuild it from."""
        for tag, missing in _MISSING.items():
            if value is missing:
                return [tag, None]
        for tag, (kind, write, _) in _TEXTUAL.items():
            if isinstance(value, kind):
                return [tag, write(value)]
        for tag, kind in _SEQUENCES.items():
            if isinstance(value, kind):
                return [tag, [self.scalar(item) for item in value]]
        if isinstance(value, dict):
            return ["dict", [self.scalar(item) for item in value.items()]]
        if isinstance(value, pd.Interval):
            return ["interval", [self.scalar(v) for v in (value.left, value.right, value.closed)]]
        if isinstance(value, pd.Period):
            return ["period", [str(value), value.freqstr]]
        raise TypeError(type(value).__name__)

    def column(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.array(values.array.codes)
            return {"codes": codes, "of": self.column(dtype.categories), "ordered": dtype.ordered}
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return {"array": self.array(values.to_numpy())}
        name = str(dtype)
        if isinstance(dtype, pd.ArrowDtype) and name == "string[pyarrow]":
            name = "utf8[pyarrow]"  # pandas reads the usual name as another dtype
        try:
            pd.api.types.pandas_dtype(name)
            return {"dtype": name, "values": [self.scalar(value) for value in values]}
        except (TypeError, NotImplementedError) as error:
            raise DataError(
                f"Column {values.name!r} cannot be saved ({dtype}: {error}). "
                "Convert it to numbers or text, or leave it out of the study."
            ) from None

    def index(self, index: pd.Index) -> dict[str, Any]:
        names = [self.scalar(name) for name in index.names]
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        parts = [self.column(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"names": names, "parts": parts, "multi": isinstance(index, pd.MultiIndex)}

    def frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        columns = [self.column(values) for _, values in frame.items()]
        return {
            "index": self.index(frame.index),
            "names": self.index(frame.columns),
            "columns": columns,
        }

    def matrix(self, matrix: Any) -> dict[str, Any]:
        """Return a frame of floats, an array or a COO matrix as JSON data."""
        if isinstance(matrix, pd.DataFrame):
            axes = [self.index(axis) for axis in matrix.axes]
            return {"array": self.array(matrix.to_numpy()), "axes": axes}
        if isinstance(matrix, np.ndarray):
            return {"array": self.array(matrix)}
        parts = [self.array(part) for part in (matrix.data, matrix.row, matrix.col)]
        return {"sparse": parts, "shape": [int(length) for length in matrix.shape]}


class Decoder:
    """The reverse of `Encoder`; `array` fetches an array by its number."""

    def __init__(self, array: Callable[[int], np.ndarray]) -> None:
        self.array = array

    def scalar(self, data: Any) -> Any:
        if not isinstance(data, list):
            return data
        tag, value = data
        if tag in _MISSING:
            return _MISSING[tag]
        if tag in _TEXTUAL:
            return _TEXTUAL[tag][2](value)
        if tag == "float":
            return float(value)
        items = [self.scalar(item) for item in value]
        if tag in ("interval", "period"):
            return pd.Interval(*items) if tag == "interval" else pd.Period(*items)
        return dict(items) if tag == "dict" else _SEQUENCES[tag](items)

    def column(self, data: dict[str, Any]) -> pd.Series:
        if "array" in data:
            return pd.Series(self.array(data["array"]))
        if "codes" in data:
            categories = self._labels(data["of"])
            return pd.Series(
                pd.Categorical.from_codes(self.array(data["codes"]), categories, data["ordered"])
            )
        values = pd.Series([self.scalar(value) for value in data["values"]], dtype=object)
        if data["dtype"] == "str":  # before pandas 3, this dtype would spell out missing values
            return values.astype("str").where(values.notna())
        if data["dtype"].startswith("datetime64"):
            values = pd.to_datetime(values, utc=True)
        return values.astype(data["dtype"])

    def _labels(self, data: dict[str, Any]) -> pd.Index:
        values = self.column(data)
        return pd.Index(values, dtype=values.dtype, tupleize_cols=False)

    def index(self, data: dict[str, Any]) -> pd.Index:
        if "range" in data:
            index = pd.RangeIndex(*data["range"])
        else:
            parts = [self._labels(part) for part in data["parts"]]
            index = pd.MultiIndex.from_arrays(parts) if data["multi"] else parts[0]
        return index.set_names([self.scalar(name) for name in data["names"]])

    def frame(self, data: dict[str, Any]) -> pd.DataFrame:
        frame = pd.concat([self.column(column) for column in data["columns"]], axis=1)
        return frame.set_axis(self.index(data["index"])).set_axis(self.index(data["names"]), axis=1)

    def matrix(self, data: dict[str, Any]) -> Any:
        if "sparse" in data:
            from scipy.sparse import coo_array

            values, rows, columns = map(self.array, data["sparse"])
            return coo_array((values, (rows, columns)), shape=tuple(data["shape"]))
        array = self.array(data["array"])
        return pd.DataFrame(array, *map(self.index, data["axes"])) if "axes" in data else array
