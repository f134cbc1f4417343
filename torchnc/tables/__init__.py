"""Files and DataFrames to checked, encoded tensors, with the count of rows dropped at each step."""

from torchnc.tables.cleaning.conditions import Condition
from torchnc.tables.cleaning.prepared import Prepared, Source, prepare
from torchnc.tables.cleaning.preview import file_columns
from torchnc.tables.cleaning.recipe import Derived, Recipe
from torchnc.tables.cleaning.screening import Step
from torchnc.tables.encoding.columns import encode_value, raw_value
from torchnc.tables.encoding.load import load_table
from torchnc.tables.encoding.population import load_population
from torchnc.tables.encoding.table import Comparison, Table
from torchnc.tables.reading.options import Reading
from torchnc.tables.roles import Roles

__all__ = [
    "Comparison",
    "Condition",
    "Derived",
    "Prepared",
    "Reading",
    "Recipe",
    "Roles",
    "Source",
    "Step",
    "Table",
    "encode_value",
    "file_columns",
    "load_population",
    "load_table",
    "prepare",
    "raw_value",
]
