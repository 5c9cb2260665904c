"""The limits that float64 sets: what counts as zero, as equal, or as out of range.

Each follows from rounding, and changing one risks a wrong answer. A constant at the head of another module is
a choice: it limits a size, sets when to warn, or trades time against the quality of a result.
"""

import numpy as np

# The format

EPSILON = 2.0**-52
"""The distance from 1 to the next number."""

TINY = float(np.finfo(float).tiny)
"""The least positive number that has all of its digits."""


# Time and poles

DECAYED = 1e-14
"""An infinite horizon ends where the propagator has fallen below this."""

SHORTEST_HORIZON = 1e-305
"""The first step of the doubling is some hundred times shorter, and must still have all of its digits."""

SAFE_TURNS = 3e10
"""Up to this ‖A‖T, rounding changes a propagator by less than about 1e-5."""

MAX_DRIFT = 1e-2
"""A horizon over which rounding changes the propagator by more than this is past what float64 resolves."""

WHOLE_STEP = 1e-12
"""A horizon that falls short of a whole number of steps by this share does so by rounding."""

ON_BOUND = 1e-12
"""A parameter that is past its bound by this share of it, as after exp(log(p)), is so by rounding."""

MARGINAL = 1e-9, 1e-13, 4 * EPSILON
"""A computed pole is stable if it decays faster than these shares of 1/T, its size and the largest rate."""

ON_SAMPLE = 1e-6, 1e-11
"""A time is a sample's if it is within these shares of dt and of itself: a sum of many dt drifts."""

EVEN_GRID = 4 * EPSILON
"""A grid this close to an even one, relative to its last time, differs from it by rounding."""

MAX_STIFFNESS = 1e15
"""A pole whose decay rate is this far below ‖A‖ cannot be told from an undamped one."""

STABILITY_GUARD = 1e-6
"""Stable poles keep this far, in 1/T, inside their bound: rounding moves a double pole by 1e-8."""

CONJUGATE = 1e-9
"""Computed poles of a reduced model this close, relative to the largest, are a conjugate pair or real."""

CONJUGATE_TOLERANCE = 1e-12
"""Computed roots of a real polynomial miss being real, or conjugate, by less than this fraction."""

SENSITIVE_POLE = 1e5
"""A pole with a condition number above this, and within rounding of another, is part of a Jordan block."""


# Matrices and solves

SINGULAR_CONDITION = 1e15
"""With its rows and columns scaled, a matrix past this condition number is singular in float64."""

SYMMETRY = 64 * EPSILON
"""Sums taken in another order, as when finite elements are assembled, differ by this much."""

SAME_ENTRIES = 1e-12
"""A matrix whose rows are this close to those of a combination of others is that, but for rounding."""

BACKWARD_ERROR = 1e-11
"""A sparse LU keeps diagonal pivots if a trial solve is this good. Each Krylov shift corrects the last."""

SOLVE_NOISE = 1e3 * EPSILON
"""An output of a solve this far below the terms that it sums is only the rounding of the LU factors."""

RANK_TOLERANCE = 2e-15
"""With each state scaled to norm one, directions of a Gramian's factor below this are rounding."""

LEAST_SCALE = 1e-100
"""States that are reached or seen this much less than others count as that, lest the scales overflow."""

ASYMMETRY = 1e-12
"""Assembly leaves a symmetric matrix unsymmetric by less than this fraction of its largest entry."""


# Responses and errors

EXACT_ERROR = 1e-10
"""A relative error below this is rounding: a model that has it is exact, and so is a response."""

USUAL_MISMATCH = 1e-11
"""A response and direct solves differ by up to this share through the rounding of either."""

CANCELLED = 1e-14
"""A response this far below the terms that it is summed from is zero."""

HARMFUL_GROWTH = 1e30
"""States that grow by this factor spoil the scaling of the others, even if no output depends on them."""

BREAKDOWN = 1e-8
"""A cost that is negative by this share of its terms is no rounding error: the doubling has broken down."""

ROUNDING_CUTS = 1e-12, 1e-13, 1e-14, 1e-15
"""Hankel singular values below one of these shares of the largest may be rounding. Each is tried."""

SAME_FEEDTHROUGH = 1e-13
"""Two D that differ by less than this, relative to their size, differ by rounding."""

SAME_POLYNOMIAL = 1e-8
"""Terms that were found by eliminating algebraic states differ by rounding up to this share."""

LEAST_ROUNDING, ENTRY_ERROR = 1e-12, 16 * EPSILON
"""Rounding costs a response this share of its norm, and as much as this relative change of each entry."""

GAIN_ERROR = 1e-6
"""If A is singular, a DC gain that rounding may change by this share is not known to be finite."""

FFT_ROUNDING = 64 * EPSILON
"""The rounding error of a convolution by FFT, relative to the norms of its factors, with room to spare."""

UNREACHED = 1e-13
"""In `lift`, a combination of reduced states whose response is this far below theirs is rounding."""


# A singular E

ZERO_FACTOR = 300.0
"""A quantity within this factor of its estimated rounding error is zero."""

NONZERO_FACTOR = 1e4
"""A quantity this far above its rounding error is not zero. Between the two, the split is in doubt."""

ELIMINATED = 1e-12
"""An entry that elimination shrinks by this much is zero, and needs no states."""


# Compression and modes

BEST_TOLERANCE = 1e-12
"""No compression is closer than this, as its own rounding is about as large."""

DEPENDENT = 50 * EPSILON
"""A vector that orthogonalisation shrinks by this much lay in the space already."""

NOISE_BOUND = 1e5 * EPSILON
"""A Krylov projection's rounding is measured only for errors below this times the stiffness."""

AT_ROUNDING = 30.0
"""A Krylov residual within this factor of its own rounding error cannot be relied on to fall further."""

UNDAMPED = 1e-11
"""A computed pole with a damping ratio below this may lie on the imaginary axis."""

UNEQUAL_ROWS = 1e-12
"""Rows that should be equal differ by less than this share of their size, after assembly and scaling."""

ROOT_NOISE = 1e-13
"""In the search for a damped structure's poles, a step of this share of a root is rounding."""

REAL_ROOT = 1e-10
"""A computed pole that lies this share of its size from the real axis is real."""

MAX_CONDITION = 1e3
"""The terms of a pole that is more sensitive than this cancel, and their squares lose six digits."""

MAX_TURNS = 1e7
"""Past this ‖A‖T, a Schur form blurs the slow poles by more than a difference of squares can bear."""

MAX_LOG_GROWTH = 300.0
"""The square of a response that grows by more than exp of this is close to the range of float64."""


# Iterations and descents

WILD = 300.0
"""In TL-IRKA, a mode that grows by more than exp(WILD) would overflow its Gramian, and is mirrored."""

POLE_NOISE = 1e-5
"""Poles that have settled to this, and then no further, are being moved by rounding."""

TIE = 1e-9
"""Two measured errors this close, relatively, are the same."""

POLISH = 1e-24
"""The tolerance of a last descent. In effect it goes on until rounding hides the gain."""

RIDGE = 1e-12
"""The cost counts this share of each mode as error, so that no fit rests on modes that cancel to rounding."""

RESOLVED = 1e-12
"""The relative error of a quadrature rule on a squared response: as close to rounding as a test can ask."""

SINGULAR_HESSIAN = 1e-13
"""A Hessian with a unit diagonal and an eigenvalue below this is singular."""
