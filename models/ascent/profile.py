"""The tuning of the ascent that differs from one kind of model to another.

It changes the time that a proof takes, never its truth. `settings` has what all models share.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from beamtree.models import settings
from beamtree.models.model import Model


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The defaults suit a model with hard limits and linear costs."""

    # Rows
    lazy_limits: bool = True  # hold only the limits that matter, and not all of them
    aggregates: bool = False  # hold weighted means of like rows with hinges, in their place
    limits_always_kept: int = 0  # up to so many, dropping some saves less than their return costs
    renewal_growth: float = 1.25  # of the number of rounds between two renewals,
    longest_renewal_interval: float = 80  # until it has reached this

    # Steps
    steps_by_curvature: bool = False  # else by the costs' slopes, and balanced at the root
    set_step: float = 0.25  # a set's multipliers must grow far, which shorter steps allow
    averaged: float = 2 / 3  # the last part of a round, over which points and π are averaged
    blend: float = 0.5  # the linear solve's part in a bound's multipliers; the rest is the prox's
    repairs_multipliers: bool = False  # lower them where loose column bounds would ruin the bound
    ignores_counts: bool = False  # a child with its parent's open beams is not bounded again

    # Finishing the beam sets that survive
    ranks_sets: bool = False  # they ascend until their estimates settle, and the best is solved
    rounds_before_first_solve: int = 0
    rounds_per_pivot: int = 0  # that the tree gets after an exact solve which found no better plan
    most_passes: int = 1  # groups that may ascend while another set waits for its exact solve


def profile_of(model: Model, lazy_rows: bool = True) -> Profile:
    profile = Profile(
        lazy_limits=lazy_rows or len(model.limited_rows) > settings.MOST_ROWS,
        repairs_multipliers=not model.is_linear or model.assumes_ceiling,
    )
    if model.is_smooth:
        profile = replace(
            profile,
            steps_by_curvature=True,
            set_step=1.0,
            averaged=1 / 2,
            ignores_counts=True,
            blend=0.7,
        )
    hinged = np.count_nonzero(model.rows.costs.is_hinged)
    if hinged > (settings.AGGREGATE_FROM if lazy_rows else settings.MOST_ROWS):
        # A renewal then costs many rounds, and so does an exact solve on all the rows.
        profile = replace(
            profile,
            aggregates=True,
            limits_always_kept=settings.MOST_AGGREGATES,
            renewal_growth=2,
            longest_renewal_interval=math.inf,
            ranks_sets=True,
            rounds_before_first_solve=12,
            rounds_per_pivot=1,
            most_passes=32,
        )
    return profile
