"""Convert Polars frames and Arrow tables to pandas."""

from typing import Any


def _from_arrow(table: Any) -> Any:
    frame = table.to_pandas(date_as_object=False)  # a table made by pandas gets its index back
    date_columns = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if date_columns and frame.index.dtype.kind == "i":
        return frame.set_index(date_columns[0])
    return frame


def from_polars(data: Any) -> Any:
    """Convert Polars or Arrow data to pandas, and return anything else as it is.

    The first column of dates becomes the index.
    """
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
            zone = getattr(column.dtype, "time_zone", None)
            if zone:
                index = index.tz_localize("UTC").tz_convert(zone)
            break
    return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)
