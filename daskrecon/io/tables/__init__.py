"""Tables in every format: as lazy catalogues, as small arrays, and written back with more."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskrecon.io.tables.catalog import read_table_catalog as read_table_catalog
    from daskrecon.io.tables.small import SmallTable as SmallTable
    from daskrecon.io.tables.small import read_small_table as read_small_table
    from daskrecon.io.tables.writing import check_table_output as check_table_output
    from daskrecon.io.tables.writing import write_with_columns as write_with_columns

# Imported on first use: a P(k) table needs no dask, and a .npy file no Arrow.
_HOMES = {
    "SmallTable": "small",
    "check_table_output": "writing",
    "read_small_table": "small",
    "read_table_catalog": "catalog",
    "write_with_columns": "writing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
