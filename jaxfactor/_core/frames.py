"""Polars frames, read as the pandas ones that they stand for. Polars itself is never imported."""

from typing import Any


def from_polars(data: Any) -> Any:
    """The first column of dates becomes the index. Anything that is not Polars is left as it is."""
    if not type(data).__module__.startswith("polars."):
        return data
    import pandas as pd

    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "columns"):
        return pd.Series(data.to_numpy(), name=data.name or None)
    columns, index = {column.name: column for column in data.get_columns()}, None
    for name, column in columns.items():
        if str(column.dtype.base_type()) in ("Date", "Datetime"):
            index = pd.DatetimeIndex(columns.pop(name).to_numpy(), name=name)
            if zone := getattr(column.dtype, "time_zone", None):
                index = index.tz_localize("UTC").tz_convert(zone)
            break
    return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)
