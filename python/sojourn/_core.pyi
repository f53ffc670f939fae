import numpy as np
from numpy.typing import NDArray

from sojourn.arrays import Codes, Flags, Floats
from sojourn.estimators.grid import Grid
from sojourn.estimators.process import Process
from sojourn.inference.glm import Glm
from sojourn.inference.units import Units

__version__: str

def threads() -> int: ...
def tabulate(grid: Grid, weights: list[Floats]) -> Floats: ...
def rates_covariance(
    grid: Grid,
    cells: tuple[Codes, Floats, Floats],
    weights: Floats,
    units: Units,
    directions: Floats | None,
    full: bool,
) -> Floats: ...
def rates_influence(grid: Grid, cells: tuple[Codes, Floats, Floats], directions: Floats) -> Floats: ...
def dense_covariance(influence: Floats, weights: Floats, units: Units, full: bool) -> Floats: ...
def bootstrap_multipliers(
    starts: Codes, copies: Floats | None, shrink: Floats, one_fewer: bool, seed: int, replicate: int
) -> Floats: ...
def life_table(
    process: Process, rates: Floats, times: Floats, with_error: bool
) -> tuple[Floats, Floats, float]: ...
def life_table_jacobian(process: Process, rates: Floats, times: Floats, sojourn_times: bool) -> Floats: ...
def life_table_gaps(
    process: Process, rates: Floats, end: float
) -> list[tuple[int, float, list[tuple[float, float]]]]: ...
def simulate_histories(
    process: Process, rates: Floats, initial: Codes, end: Floats, seed: int
) -> tuple[Codes, Codes, NDArray[np.int32], Floats, Floats]: ...
def standardise(columns: list[Floats], centre: Floats, scale: Floats, order: Codes | None) -> Floats: ...
def fit_glm(
    model: Glm, weights: Floats, start: Floats, tolerance: float
) -> tuple[Floats, float, Floats, Flags, bool]: ...
