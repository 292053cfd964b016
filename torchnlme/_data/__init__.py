"""Files and DataFrames to validated arrays. Knows nothing of models."""

from .read import Data, Source, as_records, read_data
from .records import Records

__all__ = ["Data", "Records", "Source", "as_records", "read_data"]
