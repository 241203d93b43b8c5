"""Estimate the diagonal of a large or implicit matrix from matrix-vector products alone."""

import sys

from . import operators
from .adapters import trees as _trees
from .core import result as _result
from .core.result import ConvergenceWarning, Result
from .estimator import Estimator, estimate, estimate_many
from .io import read_matrix

__version__ = "0.4.0"
__all__ = [
    "ConvergenceWarning",
    "Estimator",
    "Result",
    "estimate",
    "estimate_many",
    "operators",
    "read_matrix",
]

# A pickle names each class by its module, and earlier releases kept these two elsewhere.
sys.modules.update({f"{__name__}._result": _result, f"{__name__}.core.trees": _trees})
