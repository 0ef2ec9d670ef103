"""Distribution functions from nothing but log densities.

Each density, over all of its particles, is evaluated at 41 points that are evenly spaced in
z = asinh((y - centre) / spread). In z a smooth log density is nearly polynomial in the bulk
and straight in a power-law tail, so it interpolates and extrapolates well. The result must
integrate to one and agree with a lower-order interpolant. A row that fails (a kink, an edge,
a second mode) is done again by adaptive bisection. If the support has an end, that happens in the
logarithm of the distance from it, where even a density that is infinite at the end is tame.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc_stack.lazy import special
from smc_stack.predictive.laws import GRID_POINTS, NODES
from smc_stack.protocols import Densities, Joined

_SPACING = NODES[1] - NODES[0]
_FINE = np.linspace(-6.0, 6.0, 8 * (GRID_POINTS - 1) + 1)
_BEYOND = 0.25 * np.arange(1, 41)
_Z = np.concatenate([-6.0 - _BEYOND[::-1], _FINE, 6.0 + _BEYOND])
KNOTS = len(_Z)
_TOLERANCE = 1.5e-3
_ABSURD_VARIANCE, _SMALL_WEIGHT = 100.0, 0.1


class Curves(NamedTuple):
    """Piecewise-linear distribution functions, a row each."""

    knots: np.ndarray
    cdf: np.ndarray
    mean: np.ndarray
    """NaN where there is none."""
    variance: np.ndarray
    """Infinite where there is none."""
    missing: np.ndarray
    """How far the density was from integrating to one."""

    def take(self, rows: Any) -> "Curves":
        return Curves(*(column[rows] for column in self))

    @classmethod
    def of_draws(
        cls, values: np.ndarray, chances: np.ndarray, mean: float, variance: float
    ) -> "Curves":
        """One row, with a step at each value."""
        order = np.argsort(values)
        reached = np.append(0, chances[order].cumsum())
        knots, cdf = values[order].repeat(2), (reached / reached[-1]).repeat(2)[1:-1]
        return cls(knots[None], cdf[None], np.array([mean]), np.array([variance]), np.zeros(1))


def _lagrange(targets: np.ndarray, order: int) -> np.ndarray:
    """The matrix that interpolates from the nodes through the nearest `order` of them."""
    matrix = np.zeros((GRID_POINTS, len(targets)))
    position = (targets - NODES[0]) / _SPACING
    first = np.clip(np.floor(position).astype(int) - order // 2 + 1, 0, GRID_POINTS - order)
    for j in range(order):
        factors = [(position - first - k) / (j - k) for k in range(order) if k != j]
        matrix[first + j, np.arange(len(targets))] = np.prod(factors, axis=0)
    return matrix


_TO_FINE = _lagrange(_FINE, 6)
_MIDPOINT_DOUBT = _lagrange(_FINE[4::8], 6) - _lagrange(_FINE[4::8], 4)


def _apply(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # BLAS would round a row differently depending on how many come with it.
    return np.einsum("ij,jk->ik", rows, matrix)


def _cumulative(cells: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((len(cells), 1)), np.cumsum(cells, axis=1)], axis=1)


def _trapezoids(at: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.diff(at) * (density[:, 1:] + density[:, :-1]) / 2


@np.errstate(all="ignore")
def tabulate(densities: Densities, knots: int = KNOTS, refines: bool = True) -> Curves:
    """Curves for every row. A hard one is bisected up to `knots` if it `refines`, or is NaN."""
    mean, variance, centre, spread, on_grid = densities.outline()
    is_placed = np.isfinite(mean + centre + spread) & (spread > 0)
    centre = np.where(np.isfinite(centre), centre, 0.0)[:, None]
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, np.abs(centre[:, 0]) + 1)[:, None]
    rows = np.arange(densities.length)
    if not densities.discrete and len(lost := np.flatnonzero(~np.isfinite(mean))):
        centre[lost], spread[lost] = _peak(densities, lost, centre[lost])
    if densities.discrete:
        at, cdf = _steps(densities, rows, centre)
        tail_index = np.full(len(rows), np.inf)
    else:
        log_jacobian = np.log(spread * np.cosh(NODES))
        if on_grid is None:
            on_grid, is_placed = np.empty((len(rows), GRID_POINTS)), np.zeros(len(rows), bool)
        if len(others := rows[~is_placed]):
            on_grid[others] = densities.log_prob((centre + spread * np.sinh(NODES))[others], others)
        coarse = on_grid + log_jacobian
        slopes = np.nan_to_num((coarse[:, [1, -2]] - coarse[:, [0, -1]]) / _SPACING, nan=np.inf)
        tail_index = slopes.min(axis=1)
        cdf, trusted = _interpolated(coarse, slopes)
        at = centre + spread * np.sinh(_Z)
        if not refines:
            cdf[~trusted] = np.nan
        elif knots > KNOTS and not trusted.all():
            at, cdf = _refined(densities, rows, centre, spread, knots)
        elif len(redo := np.flatnonzero(~trusted)):
            at[redo], cdf[redo] = _refined(densities, redo, centre[redo], spread[redo], KNOTS)
    missing = np.nan_to_num(np.abs(1 - cdf[:, -1]), nan=1.0)
    cdf = cdf / cdf[:, -1:]
    if not densities.states_moments:
        mass, middle = np.diff(cdf), (at[:, 1:] + at[:, :-1]) / 2
        mean = np.where(tail_index > 1.05, np.sum(mass * middle, axis=1), np.nan)
        variance = np.where(
            tail_index > 2.05, np.sum(mass * (middle - mean[:, None]) ** 2, axis=1), np.inf
        )
    return Curves(
        at,
        cdf,
        np.where(np.isfinite(mean), mean, np.nan),
        np.where(np.isfinite(variance), variance, np.inf),
        missing,
    )


def tabulate_each(experts: Sequence[Densities], knots: int) -> list[Curves]:
    """Several forecasts of one row. Most are plain enough to be done as one table."""
    if all(e.states_moments and not e.discrete and e.ends == experts[0].ends for e in experts):
        together = tabulate(Joined(experts), knots, refines=False)
        rows = [together.take([row]) for row in range(len(experts))]
        pairs = zip(rows, experts, strict=True)
        return [row if np.isfinite(row.cdf[0, -1]) else tabulate(own, knots) for row, own in pairs]
    return [tabulate(expert, knots) for expert in experts]


def _peak(
    densities: Densities, rows: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and its width, for a distribution with no mean to say where it lies."""
    offsets = np.geomspace(1e-9, 1e9, GRID_POINTS // 2)
    points = guess + np.concatenate([-offsets[::-1], [0], offsets])
    for _ in range(4):
        values = np.nan_to_num(densities.log_prob(points, rows), nan=-np.inf)
        best = values.argmax(axis=1)[:, None]
        around = (best + np.array([-1, 0, 1])).clip(0, GRID_POINTS - 1)
        low, mode, high = np.hsplit(np.take_along_axis(points, around, 1), 3)
        side = np.linspace(0, 1, GRID_POINTS // 2 + 1)
        points = np.hstack([low + (mode - low) * side[:-1], mode + (high - mode) * side])
    return mode, 0.4 * np.exp(-values.max(axis=1, keepdims=True).clip(-60, 60))


def _interpolated(coarse: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    floored = np.maximum(coarse, -1e4)
    decay = np.clip(slopes, 0.05, 1e3)
    left = floored[:, :1] - decay[:, :1] * _BEYOND[::-1]
    right = floored[:, -1:] - decay[:, 1:] * _BEYOND
    fine = np.exp(np.maximum(_apply(floored, _TO_FINE), -700))
    density = np.concatenate([np.exp(left), fine, np.exp(right)], axis=1)
    cdf = _cumulative(_trapezoids(_Z, density))
    doubt = _SPACING * np.sum(fine[:, 4::8] * np.abs(_apply(floored, _MIDPOINT_DOUBT)), axis=1)
    # A drop from a real density to nothing is an edge, which no polynomial follows.
    edges = np.maximum(floored[:, 1:], floored[:, :-1]) > -12
    smooth = ~(edges & (np.abs(np.diff(floored)) > 60)).any(axis=1)
    return cdf, smooth & (np.abs(cdf[:, -1] - 1) < _TOLERANCE) & (doubt < 3 * _TOLERANCE)


def _refined(
    densities: Densities, rows: np.ndarray, centre: np.ndarray, spread: np.ndarray, knots: int
) -> tuple[np.ndarray, np.ndarray]:
    low, high = densities.ends
    if low == -np.inf and high == np.inf:
        return _bisected(lambda y: densities.log_prob(y, rows), centre, spread, knots)

    def inside(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points between the ends, and the log slope of that map."""
        free = free.clip(-700, 700)
        if np.isfinite(low) and np.isfinite(high):
            slope = np.log(high - low) + special.log_expit(free) + special.log_expit(-free)
            return low + (high - low) * special.expit(free), slope
        return (low + np.exp(free), free) if np.isfinite(low) else (high - np.exp(-free), -free)

    def log_density(free: np.ndarray) -> np.ndarray:
        points, log_slope = inside(free)
        return densities.log_prob(points, rows) + log_slope

    room = np.abs(centre - np.array([low, high])).clip(1e-3 * spread, None)
    free_centre = np.log(np.where(np.isfinite(room), room, 1.0)) @ np.array([[1.0], [-1.0]])
    free_spread = np.minimum(spread / room.min(axis=1, keepdims=True), 1.0)
    free, cdf = _bisected(log_density, free_centre, free_spread, knots)
    return inside(free)[0], cdf


def _bisected(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    spread: np.ndarray,
    knots: int,
) -> tuple[np.ndarray, np.ndarray]:
    def evaluate(z: np.ndarray) -> np.ndarray:
        density = np.exp(log_density(centre + spread * np.sinh(z)))
        return np.nan_to_num(density * spread * np.cosh(z), posinf=0.0)

    z = np.tile(np.sinh(np.linspace(-3.9, 3.9, 2 * GRID_POINTS)), (len(centre), 1))
    density = evaluate(z)
    while (wanted := min(knots - z.shape[1], GRID_POINTS * (1 + z.shape[1] // KNOTS))) > 0:
        cells = _trapezoids(z, density)
        cdf = _cumulative(cells)
        # Errors count for more in the tails, where the risk numbers are.
        tail = np.minimum(cdf[:, 1:], cdf[:, -1:] - cdf[:, :-1]) + 1e-4
        widths = np.diff(z)
        error = widths * (np.abs(np.diff(density)) + 0.2 * cells) / np.sqrt(tail)
        worst = np.argpartition(-error, wanted, axis=1)[:, :wanted]
        added = np.take_along_axis(z[:, :-1] + widths / 2, worst, axis=1)
        z, density = np.hstack([z, added]), np.hstack([density, evaluate(added)])
        order = np.argsort(z, axis=1)
        z, density = np.take_along_axis(z, order, 1), np.take_along_axis(density, order, 1)
    return centre + spread * np.sinh(z), _cumulative(_trapezoids(z, density))


def _steps(
    densities: Densities, rows: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A distribution on the 820 whole numbers around its centre, as very steep ramps."""
    whole = np.round(centre) + np.arange(-10 * GRID_POINTS, 10 * GRID_POINTS)
    cdf = _cumulative(np.exp(densities.log_prob(whole, rows)))
    knots = np.repeat(whole, 2, axis=1) - np.tile([1e-9, 0], whole.shape[1])
    return knots, np.repeat(cdf, 2, axis=1)[:, 1:-1]


def sane_weights(weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Each row's weights, without a small one whose variance is far above their weighted median."""
    order = np.argsort(variances, axis=1)
    reached = np.cumsum(np.take_along_axis(weights, order, 1), axis=1) >= 0.5
    middle = np.take_along_axis(order, reached.argmax(axis=1)[:, None], 1)
    is_absurd = variances > _ABSURD_VARIANCE * np.take_along_axis(variances, middle, 1)
    dropped = np.where(is_absurd & (weights < _SMALL_WEIGHT), weights, 0.0)
    return (weights - dropped) / (1 - dropped.sum(axis=1, keepdims=True))


def mix(
    experts: list[Curves], weights: np.ndarray, thin: bool = True, sanely: bool = False
) -> Curves:
    """The mixture, on knots that are dense wherever any expert's are.

    An expert's curves may stop short; it has no weight after that.
    """
    length = len(weights)
    stride = max(len(experts) // 2, 1) if thin else 1
    count = -(-sum(curves.knots.shape[1] for curves in experts) // stride) + 1
    knots, cdf = np.zeros((length, count)), np.zeros((length, count))
    means, variances, missing = np.zeros((3, length, len(experts)))
    for column, curves in enumerate(experts):
        rows = slice(len(curves.mean))
        means[rows, column], variances[rows, column] = curves.mean, curves.variance
        missing[rows, column] = curves.missing
    if sanely:
        weights = sane_weights(weights, variances)
    for row, shares in enumerate(weights):
        used = [
            (w, c)
            for w, c, m in zip(shares, experts, missing[row], strict=True)
            if w > 0 and m < 0.5
        ]
        if not used:
            continue
        union = np.sort(np.concatenate([curves.knots[row] for _, curves in used]))
        knots[row] = union[np.linspace(0, len(union) - 1, count).round().astype(int)]
        for share, curves in used:
            cdf[row] += share * np.interp(knots[row], curves.knots[row], curves.cdf[row])

    def average(values: np.ndarray) -> np.ndarray:
        return np.sum(weights * np.where(weights > 0, values, 0.0), axis=1)

    with np.errstate(all="ignore"):
        mean = average(means)
        variance = np.nan_to_num(
            average(variances + (means - mean[:, None]) ** 2), nan=np.inf, posinf=np.inf
        )
        return Curves(knots, cdf / cdf[:, -1:], mean, variance, average(np.minimum(missing, 1)))
