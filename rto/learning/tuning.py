"""The tuning constants of the learned correction, in one record. They are the same for every plant.

No value comes from the literature. Each is a judgement unless it is marked "Derived", and its comment says
what it is for. `benchmarks/learning.py` measures the method as a whole; no benchmark varies one value alone.

A "scale" is a set point's range, or how much a measurement or a limit changes over those ranges.
Ages and counts are in steady states. Changing a value changes the moves, so stored journals no longer replay.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # --- The prior. The distribution of each hyperparameter is tabulated in `hyperparameters.py`.
    prior_samples: int = 192  # each costs a Cholesky factorisation for each measurement
    posterior_samples: int = 16  # resampled from those. Each costs time in every prediction
    min_linear_std: float = 0.3  # a model that has been right so far may be wrong in an untried direction
    # The probability that a residual depends on inputs that its equation lacks: its unit's, or any set point.
    unit_coupling_probability: float = 0.35
    plant_coupling_probability: float = 0.12

    # --- The kernel, in scaled residuals and inputs.
    offset_variance: float = 1.0  # the model may be off by a whole scale
    # No data can have ruled out an effect of an input that has hardly moved. So its gradient keeps this
    # variance, about half the prior's, by kind of input: the equation's, the unit's, the plant's.
    unexcited_variance: tuple[float, ...] = (0.0, 0.01, 0.002)
    excitation_range: float = 0.02  # that variance fades once the input has covered this range
    gradient_change_ratio: float = 4.0  # when the plant changes: variance of the gradient's over the value's
    drift_horizon: float = 300.0  # the age over which a drift rate changes by its own size
    unseen_drift: float = 0.05  # the drift that may go unseen in each steady state, as a share of its noise
    min_noise: float = 1e-6  # a std, so that noise-free data leave the covariance invertible
    jitter: float = 1e-14  # on the diagonal, for each point: some tens of rounding errors
    max_covariance_entries: int = 2_000_000  # in memory at once, which is 16 MB

    # --- The inputs of each GP.
    max_candidate_inputs: int = 12  # of one kind. A few moves could not tell more apart
    max_adopted_inputs: int = 8  # that the data may add to one measurement, so that its GP stays small
    max_hessian_inputs: int = 24  # second derivatives only speed the search up, and their number grows fast

    # --- The training set. A decision's time grows with the cube of its size.
    points_per_input: int = 3  # of the GP with the most inputs
    min_points: int = 30
    max_points: int = 120
    recent_points: int = 10  # are never dropped
    short_step: float = 1e-3  # of a scale. Among points closer than this, age alone says which is dropped
    max_age_gap: int = 40  # beyond this, one gap between points is as good as another
    repeat_stds: float = 3.0  # a steady state this near the last one is averaged into it
    match_stds: float = 3.0  # of noise, by which the corrected model may miss the newest point
    warm_start_shift: float = 0.05  # of a scale: how far the plant may have shifted since its history

    # --- How far the plant fails to repeat itself. Medians are taken, so that one step does not count.
    wander_window: int = 6  # repeats of a steady state
    disturbance_window: int = 16  # steady states
    mean_over_median_square: float = 2.2  # Derived: the median of χ² with one degree of freedom is 1/2.2
    min_drift_samples: int = 4  # repeats, before a steady drift is estimated

    # --- The fit of the model's parameters to the training set, by Gauss-Newton steps.
    max_calibration_steps: int = 4
    step_lengths: tuple[float, ...] = (1, 0.3)  # shares of a step, which are tried in turn
    min_calibration_fall: float = 0.01  # of χ², that is worth a step
    calibration_prior_share: float = 0.25  # of a parameter's prior std, about its fit to the newest point

    # --- Change detection. A change or an input is accepted when its posterior odds exceed 1.
    change_window: int = 4  # steady states over which a change may have gone unnoticed
    change_odds: float = 1e-3  # of a change between two steady states
    move_odds_factor: float = 1e-2  # after a move, a surprise is more likely the fault of the prior
    known_distance: float = 0.04  # of a scale. Much further than this from every earlier point, it always is
    change_sizes: tuple[float, ...] = (0.003, 0.03, 0.3)  # equally likely stds: small, medium and large
    shared_change: float = 0.3  # the share passed on to measurements that have a set point in common
    coupling_odds: float = 0.1  # that a measurement lacks an input, shared among all the candidates
    coupling_sizes: tuple[float, ...] = (0.03, 0.1, 0.4)  # equally likely stds of its gain
    coupling_shortlist: int = 3  # candidates that are tested under the whole prior, which is costly

    # --- Solving the corrected model.
    max_expansions: int = 12  # Taylor expansions of the GPs, in the search for one steady state
    expansion_tolerance: float = 3e-4  # of a scale. They are quadratic, so the error left is about its cube
    # From few data, the residuals may close a loop that has no solution. Their dependence on other
    # measurements is then weakened by these factors in turn.
    feedback_factors: tuple[float, ...] = (1.0, 0.2, 1e-4)
    max_backoff_iterations: int = 8  # solves, until the back-off is that of the answer
    max_narrowings: int = 4  # of the box to a third, after a solve that fails or ends uphill
    trusted_step: float = 0.03  # of a scale. An expansion is taken to hold this far without a check

    # --- The trust region, in scales.
    initial_radius: float = 0.25  # as for the probing methods
    radius_growth: float = 1.5  # times the distance to the furthest training point
    min_radius_about_best: float = 0.2  # after a move that made things worse

    # --- Limits. Shares are of a limit's scale.
    # Far from the data the residuals have heavy tails. So the back-off is this many times wider there, less
    # the allowed violation, without which a plant that sits on a limit could never learn its way along it.
    tail_factor: float = 5 / 3
    allowed_violation: float = 0.01  # the same share that the probing methods tolerate
    allowed_while_infeasible: float = 0.1  # beyond the least violation, while no step meets the limits
    shortening_factor: float = 0.75  # of a step that risks a limit, each time
    max_shortenings: int = 11  # which leaves 4% of the step
    violation_tolerance: float = 5e-7  # above the back-off of 1e-7 that every step keeps
    min_clearance_stds: float = 0.3  # nearer a limit than this, the plant is about as likely outside it

    # --- Whether a move is worth making.
    detectable_stds: float = 1.5  # of noise, that a gain must span for one move to confirm it
    wander_stds: float = 2.0  # a gain from following a limit within this much of its wander will not last
    converged_strictness: float = 2.0  # a factor on the evidence, so that noise does not cause hunting
    max_waits: int = 3  # a reading costs less than a move, so a small move in noise waits for more of them

    # --- Probes.
    probe_cost: int = 3  # in least gains: a probe is usually followed by a move back
    probe_advantage: int = 2  # over the best move, which gives information too
    probe_offset: float = 0.03  # of a scale. The search starts off the optimum, where the bonus has no slope
    probe_directions: int = 2  # random pairs, when no move is due. One pair will do when there is a move
    feasibility_probes: int = 6  # random tries of each length, where the limits seem to conflict

    # --- A search that stalls.
    moves_before_widening: int = 5  # without a gain. The model's structure is then in doubt, and is dropped
    spare_moves: int = 6  # without a gain, beyond one for each input. Each further one doubles the least gain
    return_stds: float = 3.0  # by which an earlier point must be better, for the plant to go back to it
    return_gain: int = 10  # and by this many least gains
    return_tolerance: float = 1e-6  # of a limit's scale, within which that point has met it

    # --- At rest.
    confirmations: int = 3  # decisions in a row that find no move, before a noisy plant counts as converged
    min_rest: int = 4  # steady states that are only averaged, to save computing. It doubles each time
    max_rest: int = 64
    wake_stds: float = 4.0  # a reading this far off ends the rest. Noise does that once in 16,000 readings
    wake_disturbance: float = 1e-3  # and so does a price or a disturbance that changes by this share


TUNING = Tuning()
