"""The constants of the exact solvers. They change a proof's time, never its truth.

A "level" is the model's dose level. Tolerances for plans are in `models/acceptance.py`.
"""

from beamtree.models.acceptance import DOSE_TOLERANCE

# Which rows a solver holds

FEASIBLE = DOSE_TOLERANCE / 2  # Gy: a row that is broken by more must be held
NEAR_ROW = 0.03  # levels: a row with less slack may turn out to bind
LOOSE_ROW = 0.008  # levels: a row with more slack is not handed on with a basis
SPARE_ROWS = 0.6  # further rows, as a part of those that the guess uses
ROWS_AT_ONCE = 40  # rows that are added to an LP

# The safe bound

VERY_LOOSE = 1e4  # levels: a column that may give more can turn rounding into a false bound
HUGE_TERMS = 1e4  # times the range of all costs: so can multipliers with larger terms

# The simplex method, and its first basis

CRASH_ATTEMPTS = 3
CRASH_GAP = 1e-5  # relative
CRASH_VIOLATION = 1e-3  # Gy
FEW_OVERLOOKED = 200  # rows and columns. With fewer missed, HiGHS is quicker than another attempt
DEAREST_LP_ELASTIC = 1e13  # the cost of the elastic column, in mean costs of a Gy

# The interior-point method

# It looks for missing rows and columns at these relative gaps, with these violations in Gy.
INTERIOR_STAGES = (0.05, 0.1), (3e-3, 0.01), (1e-10, 1e-8)
MOST_PASSES = 40  # each of which ends by pricing all rows and columns
MOST_ITERATIONS = 60  # on one set of rows and columns
NO_VIOLATION = 1e-8  # Gy
# Gy that each limit gives for nothing. An equality would else have no interior, and the multipliers
# of its two sides would grow together until their difference is rounding.
GIVE = 4e-8
FIRST_ELASTIC_COST = 1e3  # for each Gy by which a limit gives, in typical costs of a Gy
DEAREST_ELASTIC_COST = 1e15  # the same unit
RESIDUES = 1e-5, 1e-7, 1e-9, 0.0  # levels: intensities that should be 0 are left below these
TO_BOUNDARY = 0.995  # of the longest step
START_GAP = 0.03  # of the objective, for a rough guess
START_SLACK = 0.3  # Gy
ROUGH_GAP = 1e-3  # relative. Above it, float32 is good enough for the normal matrix
PRODUCTS_AT_ONCE = 4e9  # in forming the normal matrix, between two looks at the clock
MOST_SINGLE = 1e25  # a larger weight could overflow float32 in the normal matrix
MOST_SINGLE_ENTRY = 1e5  # and so could a larger entry of a row that changes with the point
CURVED_LAG = 0.3  # the gap stays above this part of what the curved equations' errors are worth
MANY_EXCESSES = 100  # helper columns. From so many on, folding them beats the simplex method

# The ideal plan under squared hinges alone

MOST_SMOOTH_COLUMNS = 6000  # its Hessian is dense
QUASI_NEWTON_STEPS = 150
SMOOTH_GAP = 1e-9  # relative
STIFF_BARRIER = 3.0  # of a column's curvature: with a larger one, it is left out of the factor
CG_STEPS = 6

# The vertex solver, which settles what the others leave unproved

# In Gy on rows, and in VERTEX_COST_UNIT on reduced costs. Each is tried if the last has failed.
VERTEX_TOLERANCES = 1e-10, 3e-9, 1e-7
VERTEX_COST_UNIT = 1e-3  # of the largest cost or multiplier at the start
CHORD_OCTAVES = range(-26, 3)  # chords of a parabola end 2 to these powers, in levels, from a point
MOST_TANGENTS = 400  # rounds of them, for the gEUDs of one LP
STEEPEST_TANGENT = 1e12  # HiGHS refuses an entry not much larger
TANGENT_GIVE = 1e-8  # Gy by which a gEUD may be beyond its tangents
MOST_GIVE = FEASIBLE / 2  # Gy: limits that conflict by more are proved infeasible,
LEAST_GIVE, PART_GIVEN = 2e-8, 1e-7  # as are those beyond this many Gy and this part of their size
FAINT_BEAM = 2e-3  # of the strongest beam's dose: a vertex shows whether a plan needs such a beam
SMALL_PROGRAM = 100_000  # entries. A larger node with free beams is branched on instead
