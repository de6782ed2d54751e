"""Polars frames and Arrow tables, read as the pandas ones that they stand for."""

from typing import Any


def _from_arrow(table: Any) -> Any:
    frame = table.to_pandas(date_as_object=False)  # one made by pandas has its index back
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(dated[0]) if dated and frame.index.dtype.kind == "i" else frame


def from_polars(data: Any) -> Any:
    """The first column of dates becomes the index. Any other kind of data is left as it is."""
    if type(data).__module__.startswith("pyarrow.") and hasattr(data, "column_names"):
        return _from_arrow(data)
    if not type(data).__module__.startswith("polars."):
        return data
    import pandas as pd

    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "columns"):
        return pd.Series(data.to_numpy(), name=data.name or None)
    columns = {column.name: column for column in data.get_columns()}
    index = None
    for name, column in columns.items():
        if str(column.dtype.base_type()) in ("Date", "Datetime"):
            index = pd.DatetimeIndex(columns.pop(name).to_numpy(), name=name)
            if zone := getattr(column.dtype, "time_zone", None):
                index = index.tz_localize("UTC").tz_convert(zone)
            break
    return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)
