"""The thresholds on which only speed depends.

Any values give the same convex optima, since those are checked. For a local search, speed is how
far it gets in its effort. `benchmarks/heuristics.py` measures what each choice earns.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Heuristics:
    """Work is in the units of `Meter`, roughly milliseconds."""

    # Passes over the samples, in numbers at a time.
    cache_chunk: int = 2**18  # Fits a core's cache, and keeps BLAS on one thread.
    memory_chunk: int = 2**24  # Bounds what a pass allocates.
    threads_from: int = 2**22  # Less work than this does not pay for waking threads.
    kept_products: int = 2**22  # b·ξ is computed once if it is this small, or twice the samples.
    shortlist_from: int = 2**11  # From here on, a cut through the minima beats a partition.
    long_row: int = 2**14  # Rows this long are worth a call each.
    dense_sums: int = 2**14  # With fewer labels times items, a dense product beats a sparse one.
    probes: int = 64  # Samples enough for a typical size,
    quantile_probes: int = 4096  # for a quantile,
    cut_probes: int = 2**14  # and for a cut just above one.
    sparse_from: int = 2**17  # A dense array this large is held sparse,
    sparse_share: float = 0.1  # if at most this share of it is not zero.

    # Units.
    balancing_sweeps: int = 24  # Least squares on the entries' logarithms ends by then,
    balanced: float = 0.3  # or once no logarithm moves by more.
    noise_entry: float = 1e-4  # An entry this small after balancing is taken for rounding,
    noise_weight: float = 1e-6  # and gets this little say.
    typical_share: float = 1e-5  # A typical size is at least this share of the largest.
    resolved_share: float = 1e-3  # Noise sets x's unit, down to this share of x itself.
    far_from_zero: float = 25  # Samples, or x, this many ranges from zero are centred.

    # Solvers.
    simplex_tolerance: float = 1e-9  # In units. Looser ones fail the check and cost retries.
    interior_tolerance: float = 1e-11  # Enough to tell which rows are active.
    interior_fallback: float = 1e-7  # Where Clarabel stalls, this is worth checking.
    rough_tolerance: float = 1e-5  # For a solve that only finds a guess.
    far_limit: float = 1e7  # In units. Clarabel stalls on larger ones, so they are left out.
    primal_on_long_tails: bool = True  # Seeds with proxy rows leave little for the primal method.
    primal_after_weights: bool = True  # Without `A`, new weights spoil prices more than points.
    crash_basis: bool = True  # y and g start in the basis, in place of their definitions.
    many_cones: int = 16  # With this many cones, Clarabel's cold rounds lose to tangents,
    small_cone: int = 10  # if no cone has more dimensions than this.
    large_core: int = 1000  # With this many rows, so do its rounds on a separable quadratic cost.
    cutting_rounds: int = 80  # Tangents that take longer hand over to Clarabel.
    tangent_growth: float = 4  # Along a ray, each tangent of a square is this much further out.
    stand_in_ridges: tuple[float, ...] = (1e-2, 1e-4, 1e-6)  # In units, for a fainter smoothing,
    visible_ridge: float = 1e-4  # unless it is this large, which Clarabel can see.
    dense_system: int = 96  # A KKT system this small takes longer to make sparse than to solve.
    newton_steps: int = 6  # From a solver's point it takes two or three.

    # Retries.
    crawl_seconds: float = 0.5  # A first try crawls if it takes more CPU time than this,
    crawl_per_size: float = 1e-8  # plus this for each row times each entry,
    usual_share: float = 0.1  # of which a solve from scratch usually takes this share.
    crawl_ratio: float = 4  # A warm one gets this times all earlier solves; a retry, its last.
    hang_ratio: float = 50  # A run hangs if the wall clock shows this many times its CPU limit.
    cycling_steps: int = 10  # For each row and column. Far more than a solve needs.
    cycling_padding: int = 64  # Added to the number of rows and columns, for tiny programs.
    unwatched_seconds: float = 1.0  # A run that is given no more needs no thread for Ctrl-C,
    unwatched_entries: int = 5000  # nor does a cone program this small.
    exacting_tries: int = 4  # For this many tries, a vertex has to be exactly complementary.
    dust: float = 1e-7  # In units. A solver cannot tell less from a bound or from zero.
    repairs: int = 4  # Projections, and sweeps for dust between them, before a retry.
    repair_slack: float = 1e-2  # Rows with more slack take no part in a projection.
    repair_damping: float = 1e-12  # Lets dependent rows be factorised.
    near_bound: float = 100  # In units. A nearer bound can bear a reduced cost's noise.
    widest_entry: float = 1e6  # After rescaling, in units, for an entry or a cost in use.
    plain_size: float = 1e3  # An idle cost shrinks to this, an overlooked price grows to 1/this.

    # Row generation.
    subsample: int = 4  # A guess comes from one sample in this many. 1 turns that off,
    subsample_tail: int = 200  # as does a tail below this, or below twice a long one.
    long_tail: int = 60  # Without `A`, a longer tail gets proxy rows, if it also has
    long_tail_per_condition: int = 4  # this many samples for each condition.
    long_tail_with_A: int = 20  # With `A`, if it also exceeds the margins' degrees of freedom.
    equal_tails: bool = True  # Without a guess, the conditions share the tail equally.
    whole_seed: int = 128  # Without `A`, with no more rows than this that can bind, all are there.
    seed_rows: float = 2  # For each condition and doubling of rank, plus
    seed_rows_per_root: float = 0.04  # this times the root of its share of the tail, plus
    seed_rows_per_freedom: float = 1.5  # with `A`, this for each degree of freedom, shared, and
    seed_rows_on_long_tails: float = 16  # this many more on a long tail.
    entering_rows: bool = True  # Seeds also have the samples that are next to enter the tail.
    deepest_seed: int = 2**14  # Beyond this many ranks, proxy rows come from a subsample:
    distant_probes: int = 256  # one of this size,
    distant_thinning: int = 4  # with this many times fewer rows for each doubling.
    huge_entry: float = 100  # With `A`, a sample this many times the usual size gets rows last.
    restarts: int = 4  # Seeds at the last solution, where that is less work than its violations.
    round_share: float = 1 / 8  # Most violations are an overshoot, so the master grows by this,
    round_rows: int = 64  # or at least by this many rows.
    wide_from: float = 4  # With this many conditions for each sample in the tail, a violated
    deepest_further: int = 6  # condition gets rows for its worst samples, up to this many.
    aggregate_from: int = 48  # So many violations are searched for equal ones, to share a row.
    coarse_from: float = 16  # So many rounds' worth of rows go into coarse aggregates.
    warm_growth: float = 10  # A master is seeded afresh once it has grown by this factor,
    warm_weight_ratio: float = 20  # or once a weight has left its units this far behind.

    # Screening, for a certified decision.
    screen_from: int = 200_000  # With this many samples,
    screen_subsample: int = 16  # the solution on one in this many tells which are kept:
    screen_deviations: float = 5  # each condition's tail, and this many standard deviations more.

    # Condition generation.
    many_conditions: int = 256  # With this many, a block starts with only its shortest,
    first_conditions: float = 0.1  # up to this share of its entries.
    next_conditions: float = 0.05  # With any that are violated, this share of the nearest comes in.
    many_directions: int = 256  # With this many entries, g leaves out those that are always zero,
    thin_directions: float = 0.5  # if no more than this share of them is not.

    # The count of work: of a solve, a round, a seed, a number in a pass, a solver's steps and more.
    work_of_a_move: float = 0.2
    work_of_a_round: float = 0.4
    work_of_a_repair: float = 6
    work_of_a_seed: float = 2
    passes_of_a_seed: float = 4
    work_of_a_margin: float = 2.5e-6
    work_of_a_simplex_entry: float = 2.5e-4
    work_of_a_pivot_entry: float = 5e-6
    work_of_an_interior_entry: float = 2.5e-4
    work_of_an_ascent_step: float = 0.2  # For the shared-samples bound,
    work_of_a_share: float = 4e-5  # plus this for each entry.
    work_of_a_sorted_entry: float = 4e-5  # For a big-M.
    work_of_a_node: float = 3  # In our own tree, for the proof of its bound.
    work_of_branching: float = 50  # For presolve, cuts and primal heuristics,
    work_of_branching_steps: float = 8  # which also make each simplex step this much dearer.

    # Branch and bound.
    trials: int = 5  # Tries for `Tolerances.trusted_nodes` in a row.
    own_branching_work: float = 20  # Without a claim to prove, HiGHS or SCIP take over after this.
    lazy_gap: float = 0.8  # Their share of the gap, where tangents stand for a quadratic cost.
    least_tangent: float = 1e-5  # A square this far below the largest gets none in advance.
    range_tangents: int = 5  # A bounded square starts with this many, for them.
    solves_after_branching: float = 3  # Branching leaves time for this many convex solves.
    most_nodes: int = 50_000  # About a minute, to prove what HiGHS or SCIP only claim.
    rough_cut: float = 1e-3  # In units. Enough for the bound of a fractional node.
    rough_square_cut: float = 1e-4  # The same for the squares of a cost, as a share of it.
    rough_external_cut: float = 1e-2  # The same in SCIP.

    # Searches with integers.
    hasty_nodes: int = 1000  # A search branches no further than this at a time,
    hasty_gap: float = 1e-6  # and to this gap,
    many_integers: int = 500  # or with this many integers
    hasty_gap_of_many: float = 5e-3  # to this one, which HiGHS mostly reaches at the root.
    branching_crawl: float = 1.5  # Such a run crawls if it takes more CPU time than this,
    branching_crawl_per_entry: float = 2e-3  # plus this for each entry.
    bound_branching_work: float = 50  # The bound branches only if its relaxation took less.
    integer_turns: int = 8  # The most times that a search revisits the integers, for one start.
    integer_budgets: int = 12  # The same for a bisection.
    integer_work: float = 4000  # No further start is tried after this.
    relaxed_time: float = 1 / 8  # The most of a time limit that goes to the relaxation.
    turn_work: float = 500  # For a search with the integers held or relaxed.

    # The shared-samples bound.
    shared_conditions: int = 32  # Of more than this, it has only those that are within
    near_condition: float = 2  # this many times the depth of their tail from binding.
    coarse_from_entries: int = 2**16  # Tails with more entries than this are made coarse,
    coarse_entries: int = 2**13  # with about this many,
    least_groups: int = 64  # or this many for each condition,
    coarse_rounds: int = 3  # this many times, each time at the best point,
    coarse_work: float = 400  # and for this much ascent.
    target_penalty: float = 30  # In units, for each condition. It caps the prices of a cut.
    cut_gain: float = 0.02  # A cut is kept if it gains this share of the gap,
    most_cuts: int = 64  # up to this many.
    new_cut: float = 0.1  # It starts with this weight,
    faintest_cut: float = 10  # and no log-weight is lower than this, so that it can come back.
    program_share: float = 0.3  # Decisions and cuts get this share of the ascent's work.

    # Its ascent. Steps are for a gap of λεN, and shrink with the cube root of the gap.
    ascent_steps: int = 20  # For each visit of a node.
    temperature: float = 0.25  # Of the gap, for all the soft minima together.
    cooling: float = 0.9  # Of the temperature and the step lengths, at each step.
    share_step: float = 0.6  # In logarithms,
    price_step: float = 0.12  # and for λ.
    ascent_momentum: float = 0.8  # Adam's two decays,
    ascent_memory: float = 0.9
    faint_gradient: float = 1e-8  # and its floor.
    box_stakes: float = 3  # In a small box, this times its range of cost stands for λεN.
    finest_gap: float = 1e-6  # The ascent cannot resolve less.
    share_reach: float = 0.3  # A first share falls by e over this share of the tail's depth,
    least_share: float = 4  # at most this many times.

    # Its tree.
    batch_entries: int = 8000  # Nodes ascend together up to this size,
    batch_nodes: int = 16  # and this number.
    first_t_cuts: tuple[float, ...] = (1 / 8, 1 / 3, 1 / 1.5, 1.5, 3, 8)  # Times a good t.
    tangent: float = 1.5  # t's tangent touches at most this factor above the lower end.
    split_edge: float = 0.1  # No half has less than this share of a range.
    ascent_per_entry: float = 10  # Small tails get no more work than this.
    first_generations: int = 16  # After this many batches, it ends once doubling their number
    stall: float = 0.9  # leaves this share of the gap.
    rising: float = 2  # A node that has just risen by this times what is left is not split.

    # "auto".
    sharing_work: float = 2000  # For the shared-samples bound,
    proved_gap: float = 2e-5  # which stops here if the user gave no gap.
    loose_gap: float = 5e-4  # If it leaves more, the other starts and the moves get their turn,
    loose_coarse_gap: float = 1e-2  # or this much on coarse tails, where the bound is to blame.
    start_work: float = 150  # For each start that is a search itself. 0 leaves those out.
    long_solve: float = 500  # Once CVaR has taken this much, no other start is tried.
    descent_work: float = 300  # For the descent from each start,
    first_descent_solves: float = 10  # and for the first one, this many convex solves more.
    exploring_work: float = 2500  # For the moves after that: a few seconds,
    cold_exploring: float = 4  # this many times more where a coupled cost makes each solve cold,
    short_work: float = 40  # or little, in cross-validation and at each decision from the bound.
    constants_work: float = 2500  # For the bound with `A`.
    start_bisection: float = 1e-3  # A start needs few digits,
    start_tuning_steps: int = 60  # and few steps.
    reserved_solves: float = 1.5  # Long solves stop this early, to leave time for a decision.
    gain: float = 1e-9  # Less is rounding, and no progress.
    bound_probes: int = 25  # The most programs for the bound from single samples.
    cheap_to_settle: int = 10**5  # With more numbers in the tails or in `a`, or many conditions,
    first_clearance: float = 1e-10  # backing off starts here, clear of rational arithmetic.
    search_clearance: float = 1e-9  # Under a time limit, such a problem's search keeps this.

    # "exact".
    handover_work: float = 20_000  # Short of `proved_gap`, the binaries take over after this,
    handover_steps_work: float = 1500  # or after this at θ = 0, where they are as tight.
    handover_binaries: int = 16  # They also do once so few are undecided,
    handover_nodes: int = 100  # which is counted while no more nodes are open.
    narrowest_range: float = 1e-3  # Of t, for the ranges that they get.
    big_m_probes: int = 3  # A big-M comes from this many times k of the worst samples.
    big_m_rounds: int = 1  # More rounds, each in the box that the one before allows.
    rough_rows: int = 8  # The bound with `A` has about this many rows for each of the k,
    rough_links: int = 200  # and this many binaries for a constraint without `A`.
    failed_nodes: int = 10  # Branching on convex programs gives up after this many failures.

    # Slope search. The odds were chosen on the benchmark families, at seeds below 2,000.
    patience: int = 400  # Moves without gain, before it ends.
    leeway: float = 0.4  # A worse point is taken too, within this times a sample's mean saving.
    stale_moves: int = 30  # After this many, a large perturbation is taken whatever it costs.
    leaders: int = 12  # The best points that are kept, for when the first fails or has integers.
    exchange_odds: float = 0.8  # With `A`, a perturbation gives up the dearest samples, at prices
    exchange_noise: float = 0.7  # with this much log-normal noise.
    tilt_odds: float = 0.5  # Otherwise, with these odds, it turns the boundaries.
    tilt_halvings: int = 9  # The least turn is this many halvings below a full one.
    tilt_noise: float = 0.4  # Around a turn towards one sample.
    usually: float = 0.7  # The odds of a move's plain form,
    rarely: float = 0.2  # and of its odd one.
    shortest_direction: float = 1e-3  # Of the longest, so that no distance is infinite.

    # `SlopesLayer`.
    layer_solves: int = 24  # With `A`, it stops moving after this many programs,
    trimming_steps: int = 6  # of which this many give up the worst samples a few at a time.
    layer_sharing_work: float = 16  # Without `A`, the shared-samples bound gets this much,
    layer_sharing_solves: float = 3  # or this many times the first solve's work,
    layer_gap: float = 3e-3  # and stops at this gap.
    tied_distance: float = 1e-9  # Samples tie within this share of the tail's largest distance.

    # Explaining why there is no decision.
    conflict_seconds: float = 3  # For finding conflicts, or as long as the solve itself took.
    most_conflicts: int = 8  # More would not be read.

    # Bisection and tuning.
    budget_probes: int = 4  # Below the best budget, since acceptance is not monotone,
    blind_budget_probes: int = 24  # and without one,
    budget_range: float = 100  # down to this many times the cost.
    budget_growth: float = 4  # Steps grow by this until they find a bracket.
    theta_steps: int = 50  # The most halvings in the search for the largest θ.
    under_budget: float = 2e-3  # ALSO-X is tuned this share of the gap below its best budget.
    learning_rate: float = 0.2  # Adam's, on a gradient of length 1,
    momentum: float = 0.7  # with little memory, since the cost has kinks.
    progress: float = 1e-5  # A step that gains less is idle.
    idle_steps: int = 6  # After this many, go back to the best point,
    step_shrink: float = 2.5  # with steps this much shorter,
    shortest_step: float = 1 / 20  # down to this share of the first.
    widest_step: float = 60  # In log-weights. More would overflow.


HEURISTICS = Heuristics()
