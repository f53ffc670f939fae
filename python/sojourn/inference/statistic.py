"""The estimator contract: estimates as a function of one weight a row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np
import polars as pl

from sojourn import _core
from sojourn.arrays import Floats, Index, select
from sojourn.errors import DataError, FitError
from sojourn.inference.covariance import Covariance, Matrix, Separate, in_blocks
from sojourn.inference.units import Units

Scale: TypeAlias = Literal["identity", "log", "logit"]

T = TypeVar("T")
MOST_NUDGES = 5_000


class Statistic(ABC):
    """Estimates on data that have been indexed once, and can be evaluated at any weights.

    Only `keys` and `estimate` are required. A row with weight 2 must count as two such rows. Methods
    are called from several threads at once, so they must not change the object; to run on an executor
    of processes it must pickle.

    Attributes
    ----------
    keys
        One row for each estimate, which says what it is.
    scale
        The scale on which intervals are symmetric: "identity", "log" or "logit".
    """

    keys: pl.DataFrame
    scale: Scale = "identity"

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """The estimates, with NaN for any that is undefined. Raise `FitError` if none can be had."""

    def influence(self, weights: Floats, directions: Floats) -> Floats:
        """The derivatives of ``estimate(weights) @ directions`` with respect to each row's weight.

        Returns a matrix of rows by directions. Without this method, standard errors come from resampling.
        """
        raise NotImplementedError

    def model_covariance(self, weights: Floats, squares: Floats) -> Floats | Covariance | None:
        """The covariance matrix if the model holds and rows are independent, or None if there is no model.

        `squares` is each row's count times its squared sampling weight; it equals `weights` when there
        are no sampling weights.
        """
        return None

    def model_df(self, sizes: Floats) -> float:
        """The degrees of freedom of that covariance, given the number of units in each row."""
        return np.inf

    def covariance(self, weights: Floats, units: Units, directions: Floats | None, full: bool) -> Floats:
        """The linearised variances, or with `full` the matrix, of the estimates or of directions through
        them.

        Override this where the structure allows something faster than a pass for each direction. With u a
        unit's total of weight times influence, each stratum adds ``scale * sum(u u' / copies) - centre
        * sum(u) sum(u)'``. `units` has each row's ``unit``, each unit's ``stratum`` and ``copies``, and
        each stratum's ``scale`` and ``centre``. The first three are None for a unit a row, one stratum
        and single copies.
        """
        if not self.differentiable:
            return _nudged(self.estimate, weights, units, directions, full)
        return linearised(
            lambda chosen: self.influence(weights, chosen), self.keys.height, weights, units, directions, full
        )

    @property
    def differentiable(self) -> bool:
        """Whether `influence` is implemented."""
        return type(self).influence is not Statistic.influence


def linearised(
    influence: Callable[[Floats], Floats],
    size: int,
    weights: Floats,
    units: Units,
    directions: Floats | None,
    full: bool,
) -> Floats:
    """A covariance from influence values, a few directions at a time."""

    def block(chosen: Any, whole: bool) -> Floats:
        values = np.ascontiguousarray(influence(unit_directions(size, chosen, directions)), dtype=float)
        if values.shape != (len(weights), len(chosen)):
            raise FitError(
                f"influence() gave shape {values.shape}, not rows by directions {len(weights), len(chosen)}."
            )
        return shaped(_core.dense_covariance(values, weights, units, whole), whole)

    return in_blocks(
        block, size if directions is None else directions.shape[1], max(len(weights), size), full
    )


def unit_directions(size: int, chosen: Index, directions: Floats | None) -> Floats:
    """Some columns of the directions, which by default pick out each estimate."""
    if directions is None:
        return np.equal.outer(np.arange(size), chosen).astype(float)
    return np.ascontiguousarray(directions[:, chosen])


def same_weights(first: Floats, second: Floats) -> bool:
    """Whether two vectors are equal; quick where they are one object, or differ early."""
    return first is second or (bool((first[:64] == second[:64]).all()) and np.array_equal(first, second))


class Remembering(Generic[T]):
    """A function of weights that keeps its value at the first ones, which are the sample's own."""

    def __init__(self, function: Callable[[Floats], T]) -> None:
        self._function = function
        self._first: tuple[Floats, T] | None = None

    def __call__(self, weights: Floats) -> T:
        if self._first is None:
            self._first = weights, self._function(weights)
        first, value = self._first
        return value if same_weights(weights, first) else self._function(weights)


def shaped(flat: Floats, full: bool) -> Floats:
    """A kernel's variances, or its covariances as a square matrix."""
    return flat.reshape(2 * (round(len(flat) ** 0.5),)) if full else flat


def _nudged(
    estimate: Callable[[Floats], Floats], weights: Floats, units: Units, directions: Floats | None, full: bool
) -> Floats:
    """A linearised covariance from central differences in each unit's weights."""
    unit = np.arange(len(weights), dtype=np.uint32) if units.unit is None else units.unit
    present, first = np.unique(unit, return_index=True)
    if len(present) > MOST_NUDGES:
        raise DataError(
            f"This estimator has no influence values, and {len(present):,} units are too many to "
            "differentiate numerically. Use variance=sj.Bootstrap() or sj.Jackknife()."
        )
    steps = (1e-5 * weights * (unit == chosen) for chosen in present)
    totals = np.nan_to_num([(estimate(weights + step) - estimate(weights - step)) / 2e-5 for step in steps])
    totals = totals if directions is None else totals @ directions
    return shaped(_core.dense_covariance(totals, np.ones(len(present)), units.take(first), full), full)


class Domains(Statistic):
    """Statistics on parts of the rows, as one statistic on them all.

    Each part is its rows (None for all) and its statistic. `groups` has a row of keys for each part.
    """

    def __init__(
        self, parts: Sequence[tuple[Index | None, Statistic]], groups: pl.DataFrame | None = None
    ) -> None:
        self.parts = list(parts)
        self.sizes = [part.keys.height for _, part in self.parts]
        self.scale = self.parts[0][1].scale
        self.groups = pl.DataFrame() if groups is None else groups
        self.keys = with_groups(self.groups, [part.keys for _, part in self.parts])

    def each_df(self, sizes: Floats) -> Floats:
        """The model's degrees of freedom for each estimate."""
        return np.repeat(
            [max(part.model_df(select(sizes, rows)), 1.0) for rows, part in self.parts], self.sizes
        )

    @property
    def differentiable(self) -> bool:
        return all(part.differentiable for _, part in self.parts)

    def estimate(self, weights: Floats) -> Floats:
        values, failures = [], []
        for (rows, part), size in zip(self.parts, self.sizes, strict=True):
            try:
                values.append(np.asarray(part.estimate(select(weights, rows)), dtype=float).reshape(-1))
            except FitError as error:
                values.append(np.full(size, np.nan))
                failures.append(error)
            if len(values[-1]) != size:
                raise FitError(f"estimate() gave {len(values[-1])} values for {size} rows of keys.")
        if len(failures) == len(self.parts):
            raise failures[0]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def influence(self, weights: Floats, directions: Floats) -> Floats:
        if len(self.parts) == 1 and self.parts[0][0] is None:
            return self.parts[0][1].influence(weights, directions)
        total = np.zeros((len(weights), directions.shape[1]))
        for (rows, part), own in zip(
            self.parts, np.split(directions, np.cumsum(self.sizes)[:-1]), strict=True
        ):
            if own.any():
                total[slice(None) if rows is None else rows] += part.influence(select(weights, rows), own)
        return total

    def model_covariance(self, weights: Floats, squares: Floats) -> Covariance | None:
        found = [
            part.model_covariance(select(weights, rows), select(squares, rows)) for rows, part in self.parts
        ]
        known = [
            _as_covariance(own, size) for own, size in zip(found, self.sizes, strict=True) if own is not None
        ]
        return (
            None if len(known) < len(found) else known[0] if len(known) == 1 else Separate(known, self.sizes)
        )

    def covariance(self, weights: Floats, units: Units, directions: Floats | None, full: bool) -> Floats:
        if len(self.parts) > 1 and (full or directions is not None):
            return super().covariance(weights, units, directions, full)
        each = [
            part.covariance(select(weights, rows), units.take(rows), directions, full)
            for rows, part in self.parts
        ]
        return np.concatenate(each)


def _as_covariance(found: Floats | Covariance, size: int) -> Covariance:
    if isinstance(found, Covariance):
        return found
    if np.shape(found) != (size, size):
        raise FitError(f"model_covariance() gave shape {np.shape(found)}, not {size, size}.")
    return Matrix(np.asarray(found, dtype=float))


def with_groups(groups: pl.DataFrame, tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One table for each group, stacked, with the groups' keys in front."""
    table = pl.concat(tables, how="vertical_relaxed")
    if not groups.width:
        return table
    refuse_clash(groups.columns, table.columns)
    return groups[np.repeat(np.arange(len(tables)), [own.height for own in tables])].hstack(table)


def refuse_clash(groups: Sequence[str], others: Sequence[str]) -> None:
    """Refuse a grouping column that has the name of another column of the result."""
    for name in groups:
        if name in others:
            raise DataError(
                f"by= cannot use a column called {name!r}: the result has its own. "
                f"Rename it, as in by=pl.col({name!r}).alias('group')."
            )
