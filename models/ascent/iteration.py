"""Relaxed ADMM on z = A·x, written as a primal-dual method in the problem's own units.

    x⁺ = project(x − τ(c − Aᵀπ))
    z⁺ = clip(z − σπ)
    π⁺ = π − K(A(2x⁺ − x) − (2z⁺ − z)),   K = (AτAᵀ + σ)⁻¹

and each variable moves `RELAXATION` times the way to its new value. In this form a state means
the same under any steps and any set of rows, and only the sparse x⁺ is ever multiplied.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.ascent.lanes import Block, any_positive, larger, load, smaller, store, zero_like
from models.ascent.panels import WIDTH, Panels, gather, scatter
from models.ascent.projection import Columns, Polytopes, Singles, project
from models.jit import kernel

RELAXATION = 1.9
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
    multipliers: Block  # the result: π with the signs and zeros of z⁺, averaged
    pace: Block  # one row: each lane's factor on τ and σ


@kernel
def restart(rows: Rows, state: Iterates, lanes: NDArray[np.bool_]) -> int:
    """Derive the rest of these lanes' state from their point and π."""
    products = _multiply(rows, state, np.zeros(len(state.x) // WIDTH, np.bool_))
    for lane in np.flatnonzero(lanes):
        for j in range(len(state.x)):
            state.x[j, lane] = state.point[j, lane]
        for k in range(len(state.z)):
            pi, activity = state.pi[k, lane], state.activity[k, lane]
            z = min(max(activity, rows.lower[k]), rows.upper[k])
            z = rows.lower[k] if pi > 0 else rows.upper[k] if pi < 0 else z
            state.z[k, lane], state.mismatch[k, lane] = z, activity - z
    return products


@kernel
def iterate(
    rows: Rows, columns: Columns, polytopes: Polytopes, state: Iterates, count: int, averaged: int
) -> int:
    """Run `count` iterations. Returns the number of panel rows multiplied."""
    all_columns = np.ones(len(state.x) // WIDTH, np.bool_)
    all_rows = np.ones(len(state.z) // WIDTH, np.bool_)
    used = all_columns.copy()
    pace = load(state.pace, 0)
    state.multipliers[:] = 0
    products = 0
    for iteration in range(count):
        # Between pricings, only the columns that some lane has used are looked at.
        if iteration % _PRICING == 0:
            products += gather(rows.matrix, all_columns, state.pi, state.pull)
            used[:] = False
        else:
            products += gather(rows.matrix, used, state.pi, state.pull)
        for j in range(len(state.x)):
            slope = (load(state.pull, j) - columns.cost[j]) * columns.step[j]
            store(state.wanted, j, load(state.x, j) + pace * slope)
        project(columns, polytopes, state.pace, state.wanted, state.point)
        for j in range(len(state.x)):
            x = load(state.x, j)
            store(state.x, j, x + (load(state.point, j) - x) * RELAXATION + _FLUSH - _FLUSH)
        products += _multiply(rows, state, used)

        share = 1 / averaged if iteration >= count - averaged else 0.0
        for k in range(len(state.z)):
            z, mismatch, step = load(state.z, k), load(state.mismatch, k), pace * rows.step[k]
            wanted = z - step * load(state.pi, k)
            held = smaller(larger(wanted, rows.lower[k]), rows.upper[k])
            store(state.multipliers, k, load(state.multipliers, k) + (held - wanted) / step * share)
            change = load(state.activity, k) - held - mismatch
            store(state.residual, k, mismatch + change + change + _FLUSH - _FLUSH)
            store(state.mismatch, k, mismatch + change * RELAXATION + _FLUSH - _FLUSH)
            store(state.z, k, z + (held - z) * RELAXATION + _FLUSH - _FLUSH)
        products += gather(rows.inverse, all_rows, state.residual, state.correction)
        for k in range(len(state.z)):
            pi = load(state.pi, k) - load(state.correction, k) * (RELAXATION / pace)
            store(state.pi, k, pi + _FLUSH - _FLUSH)
    return products


@kernel
def _multiply(rows: Rows, state: Iterates, used: NDArray[np.bool_]) -> int:
    """activity = A·point, marking the panels that it uses."""
    live = np.empty(len(used), np.bool_)
    for panel in range(len(used)):
        top = zero_like(state.point)
        for j in range(WIDTH * panel, WIDTH * (panel + 1)):
            top = larger(top, load(state.point, j))
        live[panel] = any_positive(top)
        used[panel] |= live[panel]
    state.activity[:] = 0
    return scatter(rows.matrix, live, state.point, state.activity)
