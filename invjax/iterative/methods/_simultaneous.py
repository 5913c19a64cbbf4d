"""Methods that use all rows at once: `x += relaxation * D A' M (y - A x)`, D and M diagonal.

They differ only in D and M. The forms are those of Hansen and Jorgensen (2018), with 1/0 read as 0.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax.iterative._complex import same_for_both_parts
from invjax.iterative._method import Method, Requirement, Stepper, in_range, size_of
from invjax.iterative.methods._bounds import BoundedMethod, Box, clip
from invjax.iterative.methods._floor import as_floor, least_square_length
from invjax.iterative.methods._ordered import Ordered
from invjax.iterative.methods._radius import spectral_radius
from invjax.operators import Operator, entrywise, row_squares, row_sums, with_entries

# After this many powers the estimate is above 3/4 of the radius, which the default step needs,
# unless the start has under 0.3 % of its length along the top eigenvector.
_POWERS = 20


class Simultaneous(BoundedMethod):
    """The engine of the family. A member gives the reciprocals of M and D."""

    relaxation: Float[Array, ""] | None

    # Whether rho, the largest eigenvalue of D A' M A, is known to be at most 1.
    _normalized: ClassVar[bool] = True
    # Whether M or the relaxation goes as the inverse square of A, and not as its inverse.
    _squares_entries: ClassVar[bool] = True

    def __init__(
        self,
        *,
        relaxation: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(lower=lower, upper=upper)
        self.relaxation = None if relaxation is None else checks.as_scalar(relaxation, "relaxation")
        if self.relaxation is not None:
            checks.check_positive(self.relaxation, "relaxation")

    @abc.abstractmethod
    def _divisors(self, entries: Any, y: Array, x0: Array) -> tuple[Array, Array]:
        """The diagonals of the inverses of M and D."""

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Any:
        return with_entries(A, type(self).__name__).astype(y.dtype)

    def _default_relaxation(self, A: Operator, rows: Array, columns: Array) -> Array:
        radius = spectral_radius(A, rows, columns, _POWERS)
        return jnp.where(radius == 0, 1, safe.divide(1.5, radius))

    def _set_up(
        self, A: Operator, gathered: Any, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        rows, columns = self._divisors(gathered, y, x0)
        rows, columns = safe.divide(1, same_for_both_parts(A, rows)), safe.divide(1, columns)
        box, required = self._box(x0)
        required.append(in_range(size_of(A, y), y, squared=self._squares_entries))
        message = (
            f"{type(self).__name__} cannot find the magnitudes of the entries of this A, and some "
            "are negative. Pass the matrix itself, or use Landweber or CGLS."
        )
        required.append(Requirement(jnp.all(rows >= 0) & jnp.all(columns >= 0), message))
        if self.relaxation is None:
            relaxation = self._default_relaxation(A, rows, columns)
        else:
            relaxation = self.relaxation
            required.append(self._converges(relaxation, A, rows, columns))
        return _Steps(A, self._floored(A, rows, gathered, y), relaxation * columns, box), required

    def _floored(self, A: Operator, rows: Array, entries: Any, y: Array) -> Array:
        """The diagonal of M, with any weights lowered. That cannot make a step diverge."""
        return rows

    def _converges(
        self, relaxation: Array, A: Operator, rows: Array, columns: Array
    ) -> Requirement:
        radius = jax.lax.cond(
            self._normalized & (relaxation > 0) & (relaxation < 2),
            lambda: jnp.ones_like(relaxation),
            lambda: spectral_radius(A, rows, columns, _POWERS),
        )
        message = "relaxation must be above 0 and below {:.4g} for this A, or the steps diverge."
        return Requirement((relaxation > 0) & ~(relaxation * radius >= 2), message, 2 / radius)


class _State(NamedTuple):
    x: Array
    residual: Array


class _Steps(Stepper):
    rows: Array
    columns: Array
    box: Box | None

    def start(self, y: Array, x0: Array) -> _State:
        x = clip(x0, self.box)
        return _State(x, y - self.A.apply(x))

    def advance(self, y: Array, state: _State) -> _State:
        correction = self.columns * self.A.apply_transpose(self.rows * state.residual)
        return self.start(y, state.x + correction)

    def residual(self, y: Array, state: _State) -> Array:
        return state.residual


class _OrderedSteps(_Steps):
    """SIRT by ordered subsets. `columns` has an image for each subset."""

    ordered: Ordered

    def advance(self, y: Array, state: _State) -> _State:
        def update(A: Operator, subset: Array, x: Array) -> Array:
            rows, data = (self.ordered.part(array, subset) for array in (self.rows, y))
            correction = A.apply_transpose(rows * (data - A.apply(x)))
            return clip(x + self.columns[subset] * correction, self.box)

        return self.start(y, self.ordered.sweep(update, state.x))


class Landweber(Simultaneous):
    """Gradient descent on the sum of squares: `x += relaxation * A'(y - A x)`. Any operator.

    Args:
        relaxation: between 0 and `2 / rho`, where rho is the largest eigenvalue of the matrix that
            multiplies x in the step, here `A'A`. The default is `1.5 / rho`.
        lower, upper: bounds on x, as numbers or as arrays shaped like it. Each step ends clipped.
    """

    _normalized = False

    def _gather(self, A: Operator, y: Array, weighted: bool) -> None:
        return None

    def _divisors(self, entries: None, y: Array, x0: Array) -> tuple[Array, Array]:
        return jnp.ones_like(y), jnp.ones_like(x0)


class Projecting(Simultaneous):
    """A member that divides by the squared lengths of the rows, and so has ART's `floor`."""

    floor: Float[Array, ""] | None

    def __init__(
        self,
        *,
        relaxation: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(relaxation=relaxation, lower=lower, upper=upper)
        self.floor = as_floor(floor)

    def _floored(self, A: Operator, rows: Array, entries: Any, y: Array) -> Array:
        squares = same_for_both_parts(A, row_squares(entries, y))
        least = least_square_length(self.floor, squares, row_sums(entries, y), y)
        return jnp.where(squares < least, rows * safe.divide(squares, least), rows)


class Cimmino(Projecting):
    """The mean of the projections on all m rows: `M_i = 1 / (m a_i . a_i)`.

    It needs the entries of A.

    Args:
        relaxation: between 0 and `2 / rho`, as for `Landweber`. The default is `1.5 / rho`.
        floor: the least length of a row to divide by, as for `ART`. 0 is the method as published.
        lower, upper: bounds on x, as numbers or as arrays shaped like it. Each step ends clipped.
    """

    def _divisors(self, entries: Any, y: Array, x0: Array) -> tuple[Array, Array]:
        return y.size * row_squares(entries, y), jnp.ones_like(x0)


class CAV(Projecting):
    """Component averaging: `M_i = 1 / sum_j s_j a_ij^2`, where column j has s_j entries.

    It needs the entries of A.

    Args:
        relaxation: between 0 and `2 / rho`, as for `Landweber`. The default is `1.5 / rho`.
        floor: the least length of a row to divide by, as for `ART`. 0 is the method as published.
        lower, upper: bounds on x, as numbers or as arrays shaped like it. Each step ends clipped.
    """

    def _divisors(self, entries: Any, y: Array, x0: Array) -> tuple[Array, Array]:
        return entrywise(entries, jnp.square).apply(_column_counts(entries, y)), jnp.ones_like(x0)


class DROP(Projecting):
    """Diagonally relaxed projections: `M_i = 1 / (a_i . a_i)` and `D_j = 1 / s_j`.

    Column j has s_j entries. It needs the entries of A.

    Args:
        relaxation: between 0 and `2 / rho`, as for `Landweber`. The default is `1.5 / rho`.
        floor: the least length of a row to divide by, as for `ART`. 0 is the method as published.
        lower, upper: bounds on x, as numbers or as arrays shaped like it. Each step ends clipped.
    """

    def _divisors(self, entries: Any, y: Array, x0: Array) -> tuple[Array, Array]:
        return row_squares(entries, y), _column_counts(entries, y)


class SIRT(Simultaneous):
    """M and D are the inverse row and column sums of |A|. AIR Tools calls this SART.

    An operator without entries must be non-negative.

    Args:
        relaxation: between 0 and `2 / rho`, as for `Landweber`. Here rho is at most 1, and the
            default is 1.
        subsets: above 1, a step updates x once for each of this many interleaved subsets of the
            views (OS-SART). Early on, one step then does the work of about that many. A must be a
            projector or have entries. The views are the first axis of y, or under `kron` the
            first of the scan's own axes.
        lower, upper: bounds on x, as numbers or as arrays shaped like it. Each update ends clipped.
    """

    subsets: int = eqx.field(static=True)

    _squares_entries = False

    def __init__(
        self,
        *,
        relaxation: ArrayLike | None = None,
        subsets: int = 1,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(relaxation=relaxation, lower=lower, upper=upper)
        self.subsets = checks.as_count(subsets, "subsets")

    def _for_complex(self, A: Operator, dtype: DTypeLike, complex_x: bool) -> Method:
        if self.subsets > 1:
            raise TypeError("subsets are for real scans, and A or y is complex. Leave them out.")
        return self

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Ordered | None:
        return Ordered(A, self.subsets, y) if self.subsets > 1 else None

    def _set_up(
        self, A: Operator, gathered: Ordered | None, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        steps, required = super()._set_up(A, A.absolute(), y, x0, key)
        if gathered is None:
            return steps, required
        assert isinstance(steps, _Steps)
        relaxation = jnp.ones((), y.dtype) if self.relaxation is None else self.relaxation
        required.append(Requirement(relaxation < 2, "With subsets, relaxation must be below 2."))
        columns = safe.divide(
            relaxation, gathered.back_projections(jnp.ones_like(y), absolute=True)
        )
        return _OrderedSteps(A, steps.rows, columns, steps.box, gathered), required

    def _divisors(self, entries: Operator, y: Array, x0: Array) -> tuple[Array, Array]:
        return row_sums(entries, y), row_sums(entries.T, y)

    def _default_relaxation(self, A: Operator, rows: Array, columns: Array) -> Array:
        return jnp.ones((), rows.dtype)


def _column_counts(entries: Any, like: Array) -> Array:
    return row_sums(entrywise(entries, lambda a: (a != 0).astype(a.dtype)).T, like)
