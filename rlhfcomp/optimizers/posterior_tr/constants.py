"""Every number that `posterior-tr` depends on. docs/posterior-tr.md says where each one enters.

*Fitted* numbers were searched on problems that are never reported, and rounded.
`python -m benchmarks.optimizers.development` runs that search for any of them.
"""

# Checks of the oracle

DOUBT_BITS = 8
"""Derived: a coin passes this many checks once in 2⁸ times."""
ROUNDING = 1e-6
"""Derived: a few times the resolution of float32. Shorter distances than this share may be lost in rounding."""
RESCALE = 4.0
"""Chosen: the factor by which a length is changed when it has failed outright. Its square is "far" or "near"."""

# Exact answers

PROBE = 0.6
"""Fitted: the shortest probe of a sweep, as a share of the last step."""
LINE_PROBE = 0.3
"""Fitted: the same for the line search. Twice this fails where the curvature jumps."""
PROBE_FADE = 0.8
"""Fitted: while steps win, probes shrink by only this factor, so that they come to span the kinks around them."""
LINE_WINDOW = 0.8
"""Fitted: the line search looks this far to each side, in log length."""
PATIENCE = 10
"""Fitted: steps without a win before the centre goes back to the best point. After twice as many, it has stalled."""
TURN = 0.37
"""Fitted: the most that one step changes the axes, and how fast the steps before it fade."""
EVIDENCE_RATE = 0.15
"""Fitted: the weight of the latest step in the evidence that the axes are wrong."""

# Noisy answers. A stored duel run resumes by asking its logged questions again, so these eight must not change.

CUTS_PER_STEP = 16
"""Chosen: one batch of the default size."""
KNOWN_SHARPNESS = 2.5
"""Fitted: the sharpness that is assumed of a probe whose length the caller chose."""
LEARNING_SHARE = 0.6
"""Fitted: the share of the variance's ideal shrinking that is believed, since flat directions learn slower."""
AVERAGE_SHARE, AVERAGE_SPAN = 0.4, 4
"""Fitted: how far the result is drawn toward the average centre, which spans about the last 1/4 of the run."""
TRAIL_CUTS, TRAIL_GAIN, TRAIL_DECAY = 0.8, 0.35, 0.7
"""Fitted: 0.8√N of N cuts test the variance. Each moves its log by 0.35 / (2 + reversals)^0.7."""

# Noise that posterior-tr has found, and measures for itself. Rises are in logits.

NOISY_TURN, PERSISTENCE_GAIN = 0.24, 0.7
"""Fitted: how much a sweep of pure signal changes the axes, and the log of the variance."""
TYPICAL_HEIGHT, PRIOR_SPREAD = 5.0, 1.5
"""Fitted: the prior's centre for the bowl's height, and its scale in the logs of the height and the knee."""
LAPSES = (0.01, 0.2)
"""Chosen: the chance of a wrong answer on a plain question, for a careful judge and for a careless one."""
FIRST_GAP, FIRST_CLIMB = 4.0, 30.0
"""Fitted: the most that f is taken to lie above its minimum at first, and to rise along the first probes."""
HORIZON = 20
"""Fitted: a question about the probe's length must pay for itself within this many sweeps, and as many as are past."""
PROBE_GROWTH = 0.6
"""Fitted: how fast the probes grow while nothing speaks against it."""
PROBE_RATIO, BIAS_GAIN = 1.35, 0.45
"""Fitted: cuts are this much longer and shorter in turn. Each standard error between them shortens the probes so."""
