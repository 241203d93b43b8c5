"""The linear operator that every builder returns: SciPy's interface to a description, with its algebra."""

from collections.abc import Callable
from numbers import Complex
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..adapters.describe import describe, examine
from ..core.arrays import Array, Product, length, trial_vectors
from ..core.description import Description
from ._algebra import adjoint_of, conjugate_of, derived, multiple, product_of, sum_of

# This error of an adjoint is far above that of finite differences, and below that of a wrong formula.
PLAINLY_WRONG = 0.1


class ImplicitMatrix(LinearOperator):
    """As with any of SciPy's operators, a product with a dense array is computed, and is an array."""

    def __init__(self, description: Description) -> None:
        super().__init__(description.dtype, description.shape)
        self.description = description
        self.hermitian, self.labels = description.hermitian, description.labels

    def dot(self, other: Any) -> Any:
        if _is_matrix(other):
            return _expression(product_of, self, other)
        return _multiple(other, self) if isinstance(other, Complex) else super().dot(other)

    def __mul__(self, other: Any) -> Any:
        return self.dot(other)

    def __rmul__(self, other: Any) -> Any:
        if _is_matrix(other):
            return _expression(product_of, other, self)
        return _multiple(other, self) if isinstance(other, Complex) else super().__rmul__(other)

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other) if _is_matrix(other) else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        return self.__rmul__(other) if _is_matrix(other) else super().__rmatmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return _multiple(1 / other, self) if isinstance(other, Complex) else super().__truediv__(other)

    def __neg__(self) -> Any:
        return _multiple(-1, self)

    def __add__(self, other: Any) -> Any:
        return _expression(sum_of, self, other) if _is_term(other) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return (
            self if isinstance(other, Complex) and other == 0 else self.__add__(other)
        )  # `sum` starts from 0

    def __sub__(self, other: Any) -> Any:
        return self + _multiple(-1, other) if _is_term(other) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def _matmat(self, X: Array) -> Array:
        return self.description.product(np.asarray(X))

    def _rmatvec(self, x: Array) -> Array:
        return self._with_adjoint().adjoint(x.reshape(-1, 1))

    def _adjoint(self) -> "ImplicitMatrix":
        return ImplicitMatrix(adjoint_of(self._with_adjoint()))

    def _with_adjoint(self) -> Any:
        if (A := describe(self, square=False)).adjoint is None:
            raise NotImplementedError("the operator has no adjoint, because A has none: pass adjoint=")
        return A

    def _transpose(self) -> LinearOperator:
        if self.description.adjoint is None:
            return super()._transpose()
        return ImplicitMatrix(conjugate_of(self._adjoint().description))


def derive(
    name: str, A: Description, product: Product, adjoint: Product | None, **changes: Any
) -> ImplicitMatrix:
    """The operator of `derived`."""
    return ImplicitMatrix(derived(name, A, product, adjoint, **changes))


def examine_part(A: Any, **declared: Any) -> Description:
    """As `examine`, but with no product for one of our own operators, whose errors are known."""
    is_known = isinstance(A, ImplicitMatrix) and A.description.structure.error and not declared.get("adjoint")
    return (describe if is_known else examine)(A, **declared)


def rebuilt(A: Any) -> Any:
    """A sum or product that SciPy has made, because one of its operators stood to the left, as one of ours.

    This rests on SciPy's private names, as no public interface tells how an operator was composed.
    """
    combine = {"_SumLinearOperator": sum_of, "_ProductLinearOperator": product_of}.get(type(A).__name__)
    if combine and any(isinstance(part, ImplicitMatrix) for part in map(rebuilt, A.args)):
        return _expression(combine, *A.args)
    return A


def _expression(combine: Callable[..., Description], *operands: Any) -> ImplicitMatrix:
    return ImplicitMatrix(combine(*map(_operand, operands)))


def _multiple(c: Any, A: Any) -> ImplicitMatrix:
    return ImplicitMatrix(multiple(c, _operand(A)))


def _operand(A: Any) -> Description:
    """`aslinearoperator` is how SciPy lets an array into an expression, so that array counts as stored."""
    A = A.A if type(A).__name__ == "MatrixLinearOperator" else rebuilt(A)
    return examine_part(A, square=A.shape[0] == A.shape[1])


def _is_matrix(A: Any) -> bool:
    """Whether A is a sparse matrix or a linear operator, of SciPy or of another library such as PyLops."""
    return (sp.issparse(A) and A.ndim == 2) or hasattr(type(A), "matvec")


def _is_term(A: Any) -> bool:
    return _is_matrix(A) or (isinstance(A, np.ndarray) and A.ndim == 2)


def check_adjoint(B: Description, adjoint: Product, name: str, tolerance: float) -> None:
    """With y = B x, xᴴ Bᴴ y must be ‖y‖²."""
    x = trial_vectors(B.shape[1])
    y = B.product(x)
    if (size := length(y)) and abs((ratio := np.vdot(x, adjoint(y / size)) / size) - 1) > tolerance:
        raise ValueError(
            f"the adjoint does not belong to {name}: xᴴ {name}ᴴ {name} x is {ratio:.4g} times ‖{name} x‖². "
            "It must be the conjugate transpose, with the same scale and the same data"
        )
