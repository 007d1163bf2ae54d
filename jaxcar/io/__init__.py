"""Tables in, files out."""

from jaxcar.io.atomic import atomic_path
from jaxcar.io.names import match_columns
from jaxcar.io.table import read_table
from jaxcar.io.write import write_csv

__all__ = ["atomic_path", "match_columns", "read_table", "write_csv"]
