"""Relaxed ADMM on z = A·x, written as a primal-dual method in the problem's own units.

    x⁺ = project(x − τ(c − Aᵀπ))
    z⁺ = clip(z − σπ)
    π⁺ = π − K(A(2x⁺ − x) − (2z⁺ − z)),   K = (AτAᵀ + σ)⁻¹

and each variable moves `_RELAXATION` times the way to its new value. In this form a state means
the same under any steps and any set of rows, and only the sparse x⁺ is ever multiplied.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from models.ascent.lanes import (
    LANES,
    Block,
    any_positive,
    block,
    larger,
    load,
    smaller,
    store,
    ticks,
    zero_like,
)
from models.ascent.panels import WIDTH, Panels, gather, scatter
from models.ascent.projection import Columns, Polytopes, Singles, project
from models.jit import inner_kernel, kernel

_RELAXATION = 1.9
# All columns are priced once in so many iterations; in between, only those that a lane has used.
_PRICING = 12
# Adding and subtracting this rounds a dying value to 0 before it turns denormal, and slow.
_FLUSH = 1e-18


class Rows(NamedTuple):
    matrix: Panels
    inverse: Panels  # K
    lower: Singles
    upper: Singles
    step: Singles  # σ


class Iterates(NamedTuple):
    x: Block
    point: Block  # x⁺
    pull: Block  # Aᵀπ
    wanted: Block  # x⁺ before its projection
    z: Block
    mismatch: Block  # A·x − z
    pi: Block
    activity: Block  # A·x⁺
    residual: Block
    correction: Block
    multipliers: Block  # the result: π with the signs and zeros that z⁺ implies, averaged
    pace: Block  # one row: each lane's factor on τ and σ
    is_fresh: NDArray[np.bool_]  # lanes that have only their point and π so far

    @classmethod
    def zeros(cls, columns: int, rows: int) -> Self:
        x, point, pull, wanted = (block(columns) for _ in range(4))
        z, mismatch, pi, activity, residual, correction, result = (block(rows) for _ in range(7))
        by_row = z, mismatch, pi, activity, residual, correction, result
        pace = block(1)
        pace[:] = 1
        return cls(x, point, pull, wanted, *by_row, pace, np.zeros(LANES, bool))


@kernel
def iterate(
    rows: Rows, columns: Columns, polytopes: Polytopes, state: Iterates, count: int
) -> tuple[int, float]:
    """Gives the number of panel rows multiplied, and the part of the time that this took."""
    started = ticks()
    panels = len(state.x) // WIDTH
    every = np.empty(max(panels, len(state.z) // WIDTH), np.bool_)
    used = np.empty(panels, np.bool_)
    every[:] = True
    products = _multiply(rows, state, used)
    in_products = ticks() - started
    _restart(rows, state)
    averaged = count - count // 3
    for iteration in range(count):
        in_products -= ticks()
        if iteration % _PRICING == 0:
            products += gather(rows.matrix, every, state.pi, state.pull)
            used[:] = False
        else:
            products += gather(rows.matrix, used, state.pi, state.pull)
        in_products += ticks()
        _move_columns(columns, polytopes, state)
        in_products -= ticks()
        products += _multiply(rows, state, used)
        in_products += ticks()
        _move_rows(rows, state, 1 / averaged if iteration >= count - averaged else 0.0)
        in_products -= ticks()
        products += gather(rows.inverse, every, state.residual, state.correction)
        in_products += ticks()
        stride = _RELAXATION / load(state.pace, 0)
        for k in range(len(state.z)):
            pi = load(state.pi, k) - load(state.correction, k) * stride
            store(state.pi, k, pi + _FLUSH - _FLUSH)
    return products, in_products / max(ticks() - started, 1)


@inner_kernel
def _restart(rows: Rows, state: Iterates) -> None:
    for k in range(len(state.z)):
        store(state.multipliers, k, zero_like(state.z))
    for lane in range(LANES):
        if state.is_fresh[lane]:
            state.is_fresh[lane] = False
            for j in range(len(state.x)):
                state.x[j, lane] = state.point[j, lane]
            for k in range(len(state.z)):
                pi, activity = state.pi[k, lane], state.activity[k, lane]
                lower, upper = rows.lower[k], rows.upper[k]
                z = lower if pi > 0 else upper if pi < 0 else min(max(activity, lower), upper)
                state.z[k, lane], state.mismatch[k, lane] = z, activity - z


@inner_kernel
def _move_columns(columns: Columns, polytopes: Polytopes, state: Iterates) -> None:
    pace = load(state.pace, 0)
    for j in range(len(state.x)):
        slope = (load(state.pull, j) - columns.cost[j]) * columns.step[j]
        store(state.wanted, j, load(state.x, j) + pace * slope)
    project(columns, polytopes, state.pace, state.wanted, state.point)
    for j in range(len(state.x)):
        x = load(state.x, j)
        store(state.x, j, x + (load(state.point, j) - x) * _RELAXATION + _FLUSH - _FLUSH)


@inner_kernel
def _move_rows(rows: Rows, state: Iterates, weight: float) -> None:
    pace = load(state.pace, 0)
    for k in range(len(state.z)):
        z, mismatch, step = load(state.z, k), load(state.mismatch, k), pace * rows.step[k]
        wanted = z - step * load(state.pi, k)
        held = smaller(larger(wanted, rows.lower[k]), rows.upper[k])
        store(state.multipliers, k, load(state.multipliers, k) + (held - wanted) / step * weight)
        change = load(state.activity, k) - held - mismatch
        store(state.residual, k, mismatch + change + change + _FLUSH - _FLUSH)
        store(state.mismatch, k, mismatch + change * _RELAXATION + _FLUSH - _FLUSH)
        store(state.z, k, z + (held - z) * _RELAXATION + _FLUSH - _FLUSH)


@inner_kernel
def _multiply(rows: Rows, state: Iterates, used: NDArray[np.bool_]) -> int:
    """activity = A·point, marking the panels that it uses."""
    live = np.empty(len(used), np.bool_)
    for panel in range(len(used)):
        top = zero_like(state.point)
        for j in range(WIDTH * panel, WIDTH * (panel + 1)):
            top = larger(top, load(state.point, j))
        live[panel] = any_positive(top)
        used[panel] |= live[panel]
    for k in range(len(state.z)):
        store(state.activity, k, zero_like(state.z))
    return scatter(rows.matrix, live, state.point, state.activity)
