"""The configuration: its schema, its YAML form and its formulas. Nothing here is collective."""

from msfem_dolfinx.config.coefficient import (
    ArrayCoefficient,
    CellCoefficient,
    FieldCoefficient,
    FileCoefficient,
    FormulaCoefficient,
    RandomCoefficient,
    RegionCoefficient,
)
from msfem_dolfinx.config.examples import example_path
from msfem_dolfinx.config.expression import Expression
from msfem_dolfinx.config.field import Field, make_field
from msfem_dolfinx.config.load import load_config
from msfem_dolfinx.config.schema import Config

__all__ = [
    "ArrayCoefficient",
    "CellCoefficient",
    "Config",
    "Expression",
    "Field",
    "FieldCoefficient",
    "FileCoefficient",
    "FormulaCoefficient",
    "RandomCoefficient",
    "RegionCoefficient",
    "example_path",
    "load_config",
    "make_field",
]
