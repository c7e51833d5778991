"""The thresholds on which answers depend. Changing one changes what jaxcc calls true."""

from dataclasses import dataclass

ULP = 2.0**-52


@dataclass(frozen=True)
class Tolerances:
    """Each is relative: to the terms of its own row or cost, unless it says "in units"."""

    # What a result promises.
    polyhedron: float = 1e-8  # A decision or an optimum may break a row by this; solvers do.
    optimal: float = 1e-6  # `optimal` means a gap of at most this.
    zero_cost: float = 1e-9  # At an optimum of zero, of what the cheapest entry's unit costs.
    no_limit: float = 1e20  # A bound or a side of this size means none, as it does in HiGHS,
    no_limit_in_units: float = 1e6  # if it is also this many units: x may really be that large.
    entry_ulps: float = 4  # A quadratic cost's entries may be this far from a semidefinite one's,
    indefinite: float = 1e-5  # or its eigenvalues this far below zero, at a diagonal of 1.
    noise_ulps: float = 64  # Failing that, a row this small beside the largest entry is zero.

    # The check of a solver's claim.
    dual_residual: float = 1e-9  # An optimum's reduced costs; simplex's own tolerance.
    duality_gap: float = 1e-7  # A tenth of `optimal`, and what Clarabel reaches on hard cones.
    proof: float = 1e-13  # Lower bounds, Farkas certificates and rays get rounding alone.
    rounding_ulps: float = 2  # The error of a row's value.
    least_cost: float = 1e-3  # A cost near zero counts as this share of its smallest unit.
    lopsided: float = 1e5  # An interior point's gap hides terms this much below the largest.
    strictly_priced: float = 1e-9  # In units. Every price above it makes a vertex unique.

    # Row generation.
    separation: float = 1e-11  # In units. A piece higher than the master has it is violated.
    oversized_unit: float = 1e-3  # Margins below this share of their unit are their own unit.
    cancelling_slack: float = 1e5  # A slack this many times t cancels too many digits.
    cut: float = 2e-9  # In units. A cone gets a tangent beyond this, just above simplex's 1e-9.
    square_cut: float = 1e-8  # Squares get tangents until they miss no more of the cost than this.
    most_rounds: int = 1000  # Ends a loop that rounding keeps alive.

    # Second objectives, and faint smoothing.
    faint_weights: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-10, 1e-14)  # Tried in turn,
    unchanged_level: float = 1e-9  # until the first objective rises by no more than this.
    level_floor: float = 10  # In units. This far below zero, every x is safe already.
    tie_break_floor: float = 1e3  # The same for the other back ends, where ties could fall forever.
    steady_ridge: float = 1e-8  # In units. With less, Newton's method moves x by rounding.
    least_ridge: float = 1e-13  # With less, rounding swamps derivatives along a face of optima.
    least_log_weight: float = -80  # A weight stays a float32.

    # Polishing, and the KKT system.
    apex: float = 1e-7  # In units. A norm below this is zero, where it has no gradient.
    flat: float = 1e-7  # A direction with less curvature is held.
    newton_step: float = 1e-9  # A step this short has converged,
    newton_ulps: float = 100  # as has one within this much rounding, over the ridge.
    newton_distance: float = 1e-2  # Going further shows that the active set was wrong.
    polished_excess: float = 1e-10  # In units. A polished point may break a row by this,
    polished_rise: float = 1e-6  # and cost this much more.
    idle_curvature: float = 1e-10  # Of the ridge, for the columns that reach no output.
    singular_damping: float = 1e-6  # In units, for a KKT system at a kink.
    least_norm_entry: float = 1e-10  # Below order 2, a norm's curvature at zero is infinite.

    # Branch and bound.
    branching_gap: float = 1e-7  # Leaves room for backing off within `optimal`.
    whole: float = 1e-9  # An integer variable this near to a whole number is that.
    external_feasibility: float = 2e-8  # For HiGHS and SCIP, which stall on much less.
    trusted_nodes: int = 100  # Their bound is used after this many nodes without a retry.
    big_m_padding: float = 1e-6  # Added to each derived constant, and to the cap on the cost.
    largest_big_m: float = 1e5  # In units. Beyond it a binary's tolerance switches its row off.
    strict_clearance: float = 1e-6  # In units. Keeps a margin visibly above zero.

    # The shared-samples bound relaxes what would drown its sums in rounding.
    least_ramp: float = 1e-9  # Of the tail's depth. A shorter ramp is a step.
    deepest_sample: float = 1e5  # In the same unit. A sample beyond it counts as being there.
    range_padding: float = 1e-6  # A range ends this share of a step beyond where it could.

    # From an optimum to a decision.
    clearances: tuple[float, ...] = (0, 1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
    integer_clearances: tuple[float, ...] = (0, 1e-6, 1e-4)  # Branching cannot see smaller ones.
    visible_clearance: float = 1e-8  # From this share on, a clearance ignores tiny margins.
    clearance_leeway: float = 100  # How far a margin's unit may be from the size of its terms.
    tie: float = 1e-7  # A margin this near to zero is a tie that a solver has blurred.
    tie_bits: int = 40  # The terms of a tie keep this many bits, so that their sum is exact.
    tie_steps: int = 64  # A whole coefficient up to this size is divided by exactly.
    room: float = 1e-4  # In units. Each condition is offered this much clearance,
    least_room: float = 1e-6  # and can only tie if it takes less than this.
    own_noise: float = 1e-4  # A user's layer may miss the polyhedron by this; float32 solvers do.
    bisection: float = 1e-7  # ALSO-X's last bracket, a tenth of `optimal`.
    layer_bisection: float = 1e-11  # A layer's, so that finite differences can check it.
    past_the_bracket: float = 4  # A budget this many wide brackets lower shows what limits it,
    jump: float = 300  # and x has jumped if it has moved this many times more, in units.
    largest_theta: float = 1e-3  # Three digits.
    endless: float = 1e12  # In units. A cost or a radius that goes this far seems to have no end.

    # The clock, in seconds.
    grace: float = 0.7  # Solvers may run this long past the limit, to finish a decision.
    overtime: float = 0.3  # One that is this far past its own limit is left behind.


TOLERANCES = Tolerances()
