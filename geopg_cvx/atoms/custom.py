"""Atoms from outside the package: `register_smooth`, `register_prox`, and the functions of `minimize`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import compat
from ..engine.protocols import Vector
from ..model.functions import Loss, Prox, Steps
from ..model.hessian.forms import DiagonalPlusLowRank
from .registry import READERS, Node, Reader, Unreadable

Factory = TypeVar("Factory", bound=Callable[..., Any])


class Checked:
    """Calls a user's methods on arrays of their own shape, and checks what comes back."""

    def __init__(self, rules: Any, name: str, shape: tuple[int, ...], weights: Vector) -> None:
        self.rules, self.name, self.shape, self.weights = rules, name, shape, weights
        self.size = int(np.prod(shape))
        self.is_entrywise = len(weights) == self.size

    def call(self, method: str, z: Vector, *more: Any) -> Vector:
        result = np.array(
            getattr(self.rules, method)(z.reshape(self.shape, order="F").copy(), *more), dtype=float
        )
        expected = len(self.weights) if method == "value" else self.size
        if result.size != expected or (method != "value" and result.shape != self.shape):
            wanted = self.shape if expected == self.size else ()
            raise ValueError(f"The {method} of {self.name} returned shape {result.shape}, not {wanted}.")
        return result.ravel(order="F")

    def fail_on_nan(self, method: str, result: Vector) -> Vector:
        if np.isnan(result).any():
            raise ValueError(f"The {method} of {self.name} returned NaN.")
        return result

    def value(self, z: Vector) -> float:
        """NaN counts as outside the domain."""
        total = float(self.weights @ self.call("value", z))
        return math.inf if math.isnan(total) else total


class CustomLoss(Checked, Loss):
    def gradient(self, z: Vector) -> Vector:
        gradient = self.weights * self.call("gradient", z)
        if not math.isfinite(self.value(z)):  # a formula such as 1/z goes on outside the domain
            return np.full(self.size, math.inf)
        return self.fail_on_nan("gradient", gradient)

    def hessian(self, z: Vector) -> DiagonalPlusLowRank | None:
        if not (self.is_entrywise and hasattr(self.rules, "curvature")):
            return None
        return DiagonalPlusLowRank(self.weights * self.fail_on_nan("curvature", self.call("curvature", z)))

    def curvature_range(self) -> tuple[Any, Any]:
        size = np.broadcast_to(np.abs(self.weights), self.size)
        alpha, beta = getattr(self.rules, "alpha", None), getattr(self.rules, "beta", None)
        return size * (alpha or 0.0), size * beta if beta else math.inf

    def row_weights(self) -> Vector:
        return np.broadcast_to(np.abs(self.weights), self.size) * (getattr(self.rules, "beta", None) or 1.0)


class CustomProx(Checked, Prox):
    def __init__(self, rules: Any, name: str, shape: tuple[int, ...], weights: Vector) -> None:
        super().__init__(rules, name, shape, weights)
        with np.errstate(all="ignore"):  # a prox lands inside the domain, so a NaN there has no excuse
            self.fail_on_nan("value", self.call("value", self.prox(np.ones(self.size), 1e-3)))

    def prox(self, v: Vector, t: Steps) -> Vector:
        # At weight zero only the domain counts. A tiny step projects onto it, and is safe to divide by.
        weights = np.abs(self.weights)
        steps = t * np.where(weights > 0, weights, 1e-30 * weights.max())
        is_array = self.is_entrywise and self.size > 1
        x = self.call("prox", v, steps.reshape(self.shape, order="F") if is_array else float(steps.flat[0]))
        return self.fail_on_nan("prox", x)

    def even_out(self, steps: Vector) -> Vector:
        return steps if self.is_entrywise else super().even_out(steps)


class _WithValue:
    """A user's rules, with the atom's own `numeric` as the value unless they bring one."""

    def __init__(self, rules: Any, node: Node, others: list[Any]) -> None:
        self._rules = rules
        self.value = getattr(rules, "value", None) or (lambda z: node.numeric([z, *others]))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rules, name)


def _register(
    atom: type, kind: type[CustomLoss] | type[CustomProx], method: str
) -> Callable[[Factory], Factory]:
    if not (isinstance(atom, type) and issubclass(atom, compat.Atom)) or issubclass(atom, compat.AffAtom):
        raise TypeError(f"Expected the class of a nonlinear CVXPY atom, not {atom!r}.")

    def decorate(factory: Factory) -> Factory:
        if isinstance(factory, type) and not callable(getattr(factory, method, None)):
            raise TypeError(f"{factory.__name__} needs a method `{method}`.")

        def read(node: Node, weights: Vector, reader: Reader) -> None:
            first, *others = node.args
            if not all(map(reader.is_constant, others)):
                raise Unreadable("only the first argument of a registered atom may vary")
            if node.size not in (1, first.size):
                raise Unreadable("a registered atom must be a scalar, or act entry by entry")
            if not weights.any():
                return
            takes_node = not isinstance(factory, type) or factory.__init__ is not object.__init__  # type: ignore[misc]
            rules = _WithValue(
                factory(node) if takes_node else factory(), node, [reader.constant(o) for o in others]
            )
            reader.add(kind(rules, atom.__name__, first.shape, weights), reader.affine(first))

        READERS[atom] = read
        return factory

    return decorate


def register_smooth(atom: type) -> Callable[[Factory], Factory]:
    """Teach geopg a differentiable CVXPY atom by its gradient.

    The decorated class has `gradient(z)`, where z is the value of the atom's first argument. It may also have
    `__init__(node)`, `value(z)`, curvature bounds `alpha` and `beta`, and, for an elementwise atom, the
    second derivative `curvature(z)`.

    Parameters
    ----------
    atom : type
        The class of a nonlinear CVXPY atom that is a scalar or acts entry by entry. Its arguments after the
        first must be constant.

    Returns
    -------
    callable
        A class decorator, which returns the class unchanged.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx, numpy as np
    >>> class softplus(cp.logistic):
    ...     "It stands for an atom of your own."
    >>> @geopg_cvx.register_smooth(softplus)
    ... class SoftplusRules:
    ...     def gradient(self, z):
    ...         return 1 / (1 + np.exp(-z))
    >>> x = cp.Variable()
    >>> _ = cp.Problem(cp.Minimize(softplus(x) - 0.75 * x)).solve(method="geopg")
    >>> print(f"{x.value:.3f}")  # log 3
    1.099
    """
    return _register(atom, CustomLoss, "gradient")


def register_prox(atom: type) -> Callable[[Factory], Factory]:
    """Teach geopg a CVXPY atom by its prox.

    The decorated class has `prox(v, t)`, the minimiser of t·atom(z) + ‖z − v‖²/2 (of −atom, if it is
    concave). For an elementwise atom, t is an array. It may also have `__init__(node)` and `value(z)`.

    Parameters
    ----------
    atom : type
        The class of a nonlinear CVXPY atom that is a scalar or acts entry by entry. Its arguments after the
        first must be constant.

    Returns
    -------
    callable
        A class decorator, which returns the class unchanged.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx, numpy as np
    >>> class taxicab(cp.norm1):
    ...     "It stands for an atom of your own."
    >>> @geopg_cvx.register_prox(taxicab)
    ... class TaxicabRules:
    ...     def prox(self, v, t):
    ...         return v - np.clip(v, -t, t)
    >>> x = cp.Variable(2)
    >>> _ = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 0.5]) / 2 + taxicab(x))).solve(method="geopg")
    >>> x.value.round(6)
    array([2., 0.])
    """
    return _register(atom, CustomProx, "prox")
