"""Tables with named columns, as sparse matrices. `files/` reads and writes them. Only this folder imports Arrow."""

from csaga._base import checks

try:
    import pyarrow  # noqa: F401
except Exception as _error:
    raise checks.missing_extra("CSV, Parquet and TableEncoder need pyarrow", "tables", _error) from None
