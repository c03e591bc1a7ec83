"""The configuration: its schema, its YAML form and its formulas. Nothing here is collective."""

from msfem_dolfinx.config.coefficient import (
    ArrayCoefficient,
    CellCoefficient,
    Coefficient,
    FileCoefficient,
    FormulaCoefficient,
    Phase,
    RegionCoefficient,
)
from msfem_dolfinx.config.examples import (
    example_description,
    example_names,
    example_path,
    example_text,
)
from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.config.field import Field, make_field
from msfem_dolfinx.config.keys import set_key
from msfem_dolfinx.config.load import load_config
from msfem_dolfinx.config.method import (
    AdaptSection,
    BasisSection,
    CoarseSection,
    EstimatorSection,
    FineSection,
    OutputSection,
    SolverSection,
    StoreSection,
    UpscaleSection,
)
from msfem_dolfinx.config.problem import Condition, DomainSection, QuantitySection
from msfem_dolfinx.config.queries import Query, load_queries
from msfem_dolfinx.config.schema import Config
from msfem_dolfinx.config.source import ArraySource, FileSource, PhaseSource, RegionSources
from msfem_dolfinx.config.yaml_file import read_yaml

__all__ = [
    "AdaptSection",
    "ArrayCoefficient",
    "ArraySource",
    "BasisSection",
    "CellCoefficient",
    "CoarseSection",
    "Coefficient",
    "Condition",
    "Config",
    "DomainSection",
    "EstimatorSection",
    "Expression",
    "Field",
    "FileCoefficient",
    "FileSource",
    "FineSection",
    "FormulaCoefficient",
    "OutputSection",
    "Phase",
    "PhaseSource",
    "QuantitySection",
    "Query",
    "RegionCoefficient",
    "RegionSources",
    "SolverSection",
    "StoreSection",
    "UpscaleSection",
    "example_description",
    "example_names",
    "example_path",
    "example_text",
    "load_config",
    "load_queries",
    "make_expression",
    "make_field",
    "read_yaml",
    "set_key",
]
