"""Files and DataFrames to checked, encoded tensors, with the count of rows dropped at each step."""

from torchnc.tables.conditions import Condition
from torchnc.tables.encoding import encode_value
from torchnc.tables.files import file_columns
from torchnc.tables.load import load_table
from torchnc.tables.population import load_population
from torchnc.tables.prepared import Prepared, Source, prepare
from torchnc.tables.recipe import Derived, Reading, Recipe
from torchnc.tables.roles import Roles
from torchnc.tables.table import Comparison, Step, Table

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
]
