"""The tuning constants that all models share. They change a proof's time, never its truth.

`ascent.profile` has those that differ with the kind of model. Doses are given as parts of the
model's dose level, so that no value depends on a case's units.
"""

# Column bounds

DOMINANCE_ROUNDS = 5  # where rows have negative entries, and each bound depends on the others
LOOSE_BOUND = 30.0  # a column that may give more, in highest named doses, is bounded by cost too
EXTRAVAGANT_DOSE = 20.0  # in every row, in highest named doses: what an assumed ceiling costs

# Choice of bounding

FEW_COLUMNS_A_BEAM = 8  # up to this, a basis is so small that the simplex method is quicker
POOL_SIZE = 256  # dual bounds
LASTING = 1 / 8  # the part of the pool that is kept for exactly solved beam sets

# ADMM. Within a factor of two of the steps, convergence hardly changes.

RELAXATION = 1.9  # ρ
PRICING = 12  # iterations. In between, only the columns that some lane uses are multiplied
SELDOM = 0.04  # as a part of the use of its beam's commonest column
X_STEP = 1.3  # τ: the square of a typical move, over what such a move costs
Y_STEP = 8.0
USE_POWER = 0.7  # τ follows this power of how often a column is used,
BEAM_POWER = 0.5  # and this one of how often its beam is,
SHORTEST_STEP = 0.08  # down to this part of the commonest one's
HELPER_REACH = 0.012  # the part of a column's rows that a helper may move at the full step
TYPICAL_MISS = 0.02  # a plan's distance from its references, which sizes the first steps
ROW_STEP = 0.22  # σ, as a part of a row's squared norm
ROW_POWER = 0.6  # it falls with this power of the usual size of its multiplier
FAINT_ROW = 0.09  # a faint row counts as this part of a typical target row
SOFT_ROW_STEP = 3.0  # and for a squared hinge, this over its curvature
STEP_BALANCE = 1.8  # of primal and dual distances
STEP_RANGE = 1e4  # the most that it may move the steps from their first guess, either way
SMOOTH_STEP = 20.0  # instead, for squared hinges: τ times the objective's curvature along a column
JACOBI = 0.9  # the power to which τ then evens out the columns' curvatures
ACTIVE_PART = 0.3  # of the overdose hinges, in those curvatures
MOST_INVERTED_COLUMNS = 4500  # the column form's inverse is dense
SLOW_TO_INVERT = 2000  # from so many columns on, evenly spaced beams are solved before the root
COLUMN_FORM_COST = 0.7  # it is taken where it costs less than this part of the row form

# The projection

NEWTON_STEPS = 2
PRICE_SWEEPS = 4
PRICE_STEPS = 12
PRICE_TOLERANCE = 1e-3

# A node's ascent

ROUND = 12  # iterations between two safe bounds
RISING_ROUNDS = 4  # a complete set goes on if so many more at its last rise would prune it
FIRST_ESTIMATE_RISE = 0.1  # how far it may yet rise, for each unit that it is above its bound
ESTIMATE_FALL = 0.15  # and how far it may yet fall, after later rounds
MOST_ROUNDS = 14
REPAIRS = 0.0, 0.002, 0.005, 0.012, 0.03, 0.06, 0.12, 0.25  # parts to take off a positive π
NEAR_FOR_SETS = 0.01  # as parts of the cutoff: a complete set this near may yet be pruned,
NEAR_FOR_TIES = 0.003  # and an all but integral node this near counts as a tie
CUTS_IN_A_LANE = 48
NEAR_CUT = 0.002  # a cut with less slack joins the iteration

# Ascent on the root

STAGE = 24  # iterations
MOST_STAGES = 20
PRUNING_STAGES = 5  # rows that are dropped later tend to come back
HIDDEN_AT_ROOT = 0.1  # aggregates that hide this part of the root's cost are made anew,
REGROUPING_STAGES = 3, 6, 10  # after these stages
TOLERATED_MISSING = 0.15  # missing limits, for each one in use
CLOSE = 0.03  # of the bound to the estimate
STEEP_GROWTH = 1.3  # of the estimate in one stage, which shows that the duals are too small
SMALL_STEP_CHANGE = 1.4  # a factor on the step scale that is not worth a new inverse

# Subtrees in their own space

LARGE_TREE = 80  # rounds, before the first subtree
NARROW = 0.7  # a node with at most this part of the open beams of its space waits for others
FIRST_NARROW, MOST_NARROW = 512, 8192  # nodes that may wait so in one space,
NARROW_PER_ROUND = 8  # a number that grows with the rounds of the whole search
COST_POWER = 1.5  # a node's time grows about as this power of the beams of its space
NEARNESS = 4.0  # a waiting node draws a new subtree toward it by this power of the beams it lacks
LEAST_SUBTREE = 40  # nodes that a subtree begins with
FEW_LANES = 4  # with no more nodes left, they go back to the space above
MOST_SUBTREE_ROUNDS = 500  # then they do so too, since the whole tree's bound stands still
SUBTREE_USE = 2.5  # a row's use counts so many times there, since rows cost less and save nodes
SUBTREE_STEP = 2.0  # as a factor on the steps of the whole tree

# Finishing the beam sets that survive

PATIENCE = 16  # rounds times sets that wait to be finished, in case a better one spares them that
SET_STAGES = 8
ENOUGH_ROWS = 0.005  # a set whose estimate is this far above the cutoff needs no more limits
RISING_STAGES = 2  # a set goes on if so many more at its last rise would prune it
STEADY_ESTIMATE = 0.015  # with aggregates, also while its estimate moves by this part of its bound,
SETTLED_GAP = 0.06  # or is this far from it
CLEARLY_BETTER = 0.05  # than the cutoff: such a set is solved before others get more ascent
ROUNDS_BESIDE_SETS = 3  # of the search, while another thread gives a group its ascent

# Working rows

FIRST_ROWS = 300
MOST_ROWS = 2500  # more are always loaded lazily: the factorisation is cubic in their number
GROWTH, NEW_ROWS = 0.3, 100  # a renewal takes in this part of the limits that stay, or so many
FAST_GROWTH, FAST_NEW_ROWS = 0.6, 250  # the same at the root, and for a group of beam sets
NOTICEABLE = 0.007  # a smaller violation is left to the exact solver
IN_USE = 0.12  # a row stays while its mean multiplier is above this part of the average one
MEMORY = 0.3  # the weight of all earlier use, at a renewal
PARALLEL = 0.85  # a row with a larger cosine to a new one does not come in with it
MISSING = 0.01  # rows are renewed when points break this many for each row held
FIRST_INTERVAL = 4  # rounds between two renewals
FIRST_POINTS = 30  # are all checked on every row
CHECKING_SHARE = 0.02  # then checks may multiply this many entries for each that iterations do,
YOUNG_TREE = 200  # and after so many rounds fewer and fewer
SKETCH = 64  # rows are compared by a random sketch of this length
LOOKED_AT = 6  # rows, for each one wanted

# Aggregates

AGGREGATE_FROM = 400  # rows with hinges; fewer are all held as they are
SAMPLES = 96  # recent points, whose doses decide which rows are alike
HIDDEN_COST = 0.004  # aggregates are split until they hide less than this part of the cost
SOLVES_A_RENEWAL = 24  # after so many exact solves they are made anew, to fit such sets
MOST_AGGREGATES = 2000
MOST_QUADRATIC_ROWS = 6000  # in the column form, where only the safe bound multiplies them
NEAR_SAMPLES = 0.35  # as a part of the cutoff: a node further from it makes no sample

# Exact solves

SPARE_COLUMNS = 0.3  # that are held, as a part of those that the guess uses
