"""Every constant that moves a default result, each with its reason.

studies/ablations.py measures what each mechanism buys. Left out of this file are guards against
rounding error, the thresholds of warnings and refusals (hte/_diagnostics.py), the limits on sizes
(hte/_limits.py), and the published methods' constants, which stand beside their equations.
"""

# The basis

# A regression is trustworthy with this many rows a term in the smaller arm: the usual rule.
ROWS_A_TERM = 10
# Time grows with the square of the terms. This leaves room for ten covariates' pairs.
MOST_TERMS = 90
# A term that is constant within clusters, or a tested one, needs this many clusters.
CLUSTERS_A_TERM = 4
# A variable counts as constant within clusters when less than this share of it varies there.
WITHIN_CLUSTER_SHARE = 0.2
# The power d needs this to the d units in an arm, so that the basis grows slowly with the sample.
UNITS_A_POWER = 4
# A cubic follows most dose-response curves, and each further power copies the whole basis.
EXPOSURE_DEGREE = 3
# Interactions of higher orders may multiply the average's variance by this. In an experiment they
# add a few percent, and where one arm lacks a range of a covariate, thousands.
EXTRAPOLATION = 2
# Akaike's price for a term, in units of the noise that it fits.
AKAIKE = 2
# The covariates clearly predict treatment on evidence this strong. Within strata they move the
# propensity only then: in an experiment the stratum's share is exact, and a logit would be noise.
CONFOUNDING_LEVEL = 0.001
# A chosen term is the best of up to 100,000, so that level asks this chi-squared value of it.
CHOSEN_EVIDENCE = 33
# The share of a column's stratum mean that is left in it, so that a column which the strata fix is
# harmless and not singular. Its square is far above rounding error and far below any real variance.
TRACE = 1e-3
# One of K variables is taken to move treatment if its t² exceeds 2 ln K by this. Noise does so in
# about one experiment in twenty-five.
PREDICTS_THE_ARM = 4

# Terms chosen from the data

# A term is taken if its robust t² exceeds this times ln(candidates). Noise alone reaches about 2.
SELECTION_BAR = 1.5
# A box's edges are fitted, among those of this many equal parts, so its noise reaches further.
BOX_BAR = 3
EDGE_PARTS = 100
# Each term costs a degree of freedom and a round of the search.
MOST_CHOSEN = 30
# Steps are tried at the edges of this many equal parts of a covariate.
STEP_PARTS = 10
# The search takes time as the square of the entries. This allows deciles of 40 covariates.
MOST_ENTRIES = 440
# A quick screen passes this many candidates on to the exact t ratio, which it nearly follows.
SHORTLIST = 60

# Precision weights

# No row counts for more than this many median rows, nor for less than one over its square.
MOST_WEIGHT = 16
# The weights sharpen the prediction, and that the weights. A further round changes little.
PRECISION_ROUNDS = 2
# The gamma regression starts from ln(u² + this share of its mean), which no zero can sway, and
# takes this many steps: enough to settle, and too few to chase one outlier.
GAMMA_START = 0.1
GAMMA_STEPS = 3
# The predicted outcome is tested as a pattern only if it predicts with this t ratio.
BASELINE_T = 4
# That prediction leaves out a row's fold; with this many it loses little accuracy.
FOLDS = 10

# Large samples

# Ranks come from a table of this many bins on each side of the median: ten times quicker.
RANK_BINS = 2_048
# Past this many units a term, fitting takes under half a percent of the variance.
NEGLIGIBLE_LEVERAGE = 200
# Past this many clusters, CR2's first-order form is as good as the exact one.
EXACT_CLUSTERS = 300
# The exact one takes clusters × terms³ operations; past this many it would take seconds.
EXACT_WORK = 200_000_000
# Units are pooled into at most this many groups, whose signs are flipped.
MOST_GROUPS = 2_048
# A scan pools further, down to FEWEST_GROUPS, to keep about this many sums.
SCAN_SUMS = 2_000_000
FEWEST_GROUPS = 256

# Censored times

# The default horizon leaves this share of every arm at risk, so that the end of each curve rests
# on a fair number of rows, and an arm's inverse weight for censoring is at most 10.
AT_RISK_SHARE = 0.1
# A chance of still being followed counts as at least this, so that no row stands for more than 20.
# A horizon at which a whole arm's chance is lower is refused.
LEAST_FOLLOWED = 0.05
# In an arm where nothing predicts censoring, the chance that some column is taken to.
CENSORING_LEVEL = 0.05
# A tenth of one event's information: enough to keep a coefficient finite if a level has none.
COX_RIDGE = 0.1
# Equal parts of the risk of censoring. Their means keep over 99% of a normal index's variance.
RISK_CLASSES = 32
# Events at more distinct times are moved to the nearest of this many. Five years of days fit.
MOST_TIMES = 2_048

# Panels and cross-sections

# A period with under this share of the usual period's rows is a stray, such as a mistyped year.
STRAY_SHARE = 0.1
# A period is compared if this share of each arm is seen in it, or CELL_ROWS units are.
SEEN_SHARE = 0.25
# A tenth of one row's information: enough to keep a cohort's trend finite if columns repeat.
TREND_RIDGE = 0.1
# A standard normal prior on how far a cohort's log odds, per standard deviation of a covariate,
# depart from the shared ones. Without it a cohort of a few units has no finite fit.
COHORT_RIDGE = 1
# An event study pools its units into at most this many, which puts 0.5% of noise in its errors.
EVENT_UNITS = 20_000
# The test of earlier trends in subgroups is a second analysis, so it reads at most about this many
# rows. They can tell a drift of a fiftieth of a standard deviation.
TREND_ROWS = 100_000
# Cross-sections are clustered by group from this many, two of them on each side. With fewer, the
# signs of the groups have too few patterns to give a small p-value.
FEWEST_CLUSTERED_GROUPS = 8
# Every cohort and period has its own slopes if that takes at most this many columns, each with that
# many untreated rows. Otherwise the slopes follow a few functions of them.
MOST_CROSSED = 30
ROWS_A_CROSSED_TERM = 40

# Intervals

# How much an estimate's squared skewness adds to 1 / df, were both arms' errors alike. The
# Edgeworth expansion of a two-sided t test gives 0.75 at the 5% level, with its kurtosis term.
POOLED_SKEW_PENALTY = 0.5
# The same for the further skewness that each arm's own errors show. A sample that missed the long
# tail shows half of it or less. The cap, five degrees of freedom, is reached by those that did not.
OWN_SKEW_PENALTY = 3
OWN_SKEW_CAP = 0.2
# Those allow for a whole arm that missed the tail. A subgroup that did has the floor below, and its
# joint interval reaches far into the t law's tail, so it takes only this share.
JOINT_SKEW_SHARE = 0.25
# A few rows can be alike by chance, or lack the rare large outcomes. So the whole arm's variance
# counts for this many events beside a subgroup's own.
FLOOR_EVENTS = 20
# A whole arm can be constant or be fitted exactly. So both arms' variance counts for this many rows
# beside its own: the four that Agresti and Coull add to a share.
PRIOR_ROWS = 4
# An interval is withheld past this many standard errors each way. Its variance then rests on a
# handful of units, and its width says more about the t table than about the data.
WIDEST_INTERVAL = 8
# Joint intervals use at least this many draws, however small n_boot is.
JOINT_DRAWS = 999
# The usual rule of thumb for a first stage.
WEAK_F = 10

# The series test

# Each family's prior: one slope is the commonest pattern. The curves keep the test consistent.
SLOPE_PRIOR = 3
STEP_PRIOR = 1.5
BEND_PRIOR = 1
CORNER_PRIOR = 1.5
BASELINE_PRIOR = 1.5
SLOPES_PRIOR = 1.5
CURVES_PRIOR = 0.5
# A pattern of k terms is expected to raise its statistic by the first plus the second times √k:
# about what it takes to be found.
SIGNAL = 6
SIGNAL_A_ROOT_TERM = 3
# This share of a family's prior is spread evenly over the variables, whether or not they predict.
EVEN_SHARE = 0.3
# Steps are at the edges of this many equal parts, and corners are the ends of that many.
STEP_PATTERN_PARTS = 4
CORNER_PARTS = 3
# Every pair of up to this many variables has its corners. Past that, a pair must hold one of the
# best few predictors, and its other variable be among the best many.
ALL_CORNERS = 12
BEST_FEW = 3
BEST_MANY = 40

# Predicted effects

# An effect's variance, in squared standard errors: from barely visible to unmistakable.
EFFECT_SIZES = (4, 9, 16, 40, 150, 1_000)
# But the prior's standard deviation for the most that a shape moves the effect is at most this many
# of the outcome's. A shape that the data barely measure could otherwise take any size.
WIDEST_PRIOR = 2
# The sum has this many single effects, each less likely than the last. Spare ones fit nothing.
SINGLE_EFFECTS = 6
# The prior odds against the first of them; and against each ridge fit, of the slopes or a curve.
ODDS_ON_NO_EFFECT = 0.5
ODDS_ON_NO_RIDGE = 1
# The parts are refitted at most this often, or until none moves by this many standard errors.
SWEEPS = 12
SETTLED = 0.03
# The precision weights are used unless the unweighted scores show this many times the evidence.
ODDS_ON_PRECISION = 3
# A shape's noise is at least this share of the median shape's.
NOISE_FLOOR = 1
# Each round fits this many of the best new shapes, and the last round's of more than this chance.
SHAPES_FITTED = 50
KEPT_CHANCE = 0.01
# A shape that moves the fit by under this many standard errors is not worth computing.
NEGLIGIBLE = 0.003
# An effect this likely to be there brings in the shapes near it, with this share of the prior.
FOUND_CHANCE = 0.8
GROWN_SHARE = 0.5
# So does a slope of this many standard errors, though it was a ridge that fitted it.
FOUND_SLOPE = 4
# The list grows at most twice, which can reach a product of three variables.
GROWTH_ROUNDS = 3
MOST_FACTORS = 3
# So many variables that were found get steps, ramps and bands at these equal parts, and a curve.
MOST_REFINED = 5
FINE_PARTS = 10
# An edge that was found may move by this many of EDGE_PARTS: half the way to the next quartile.
EDGE_MOVES = 12
# A curve is this many cosines of the rank. The test's bends miss the third to the sixth, so each
# of those is also a shape, with a share of this prior.
COSINES = 10
WAVES = (3, 4, 5, 6)
WAVE_PRIOR = 1
# A fitted index may bend at these quantiles. The outer ones follow a steep tail.
INDEX_KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# A smooth function of a rank is stored as this many steps, which keep 97% of the fastest cosine.
STORED_PARTS = 50

# Targeting

# A deal into three folds gives six orders for six fits, and steadies the gain more than four folds.
TARGETING_FOLDS = 3
# This many deals take the gain's spread over seeds to under half of one order's.
TARGETING_DEALS = 4
# A user's learner, and a sample past the pilot's size, get fewer: each fit is then slow.
LEARNER_DEALS = 2
LARGE_DEALS = 1
# A Dask input is judged on a sample of about this many rows, which must fit in memory.
TARGETING_ROWS = 200_000
# That sample holds whole units, if it can then hold this many.
SAMPLED_UNITS = 1_000

# Cells, for the scan and the subgroups

# A cell needs this many rows and clusters in each arm. A stratum with fewer units in an arm than
# the second is resampled whole.
CELL_ROWS = 10
CELL_CLUSTERS = 5
# Hsu's own resolution.
RESOLUTION = 8
# Large samples add these parts, so that a small harmed group is not averaged away.
FINER_RESOLUTIONS = (16, 32)
# Pairs of variables are cut in halves up to this many variables, and also in thirds up to that.
MOST_PAIRED = 20
PAIRED_IN_THIRDS = 4
# A cell with a share s of the variance counts s ** SIZE_POWER times as much as everyone. Small
# cells are many and skewed: at equal weight they would set the critical value, and set it badly.
SIZE_POWER = 0.17
# The shares of the two slopes in `LongTail` that are put back. Hall's (1992) expansion of a t ratio
# asks for 2/3 of the first, but a sample that missed the tail shows about a third of its skewness.
# The second is read from all the rows, and 1/3 is Cornish and Fisher's term for a plain sum.
OWN_TAIL = 2
POOLED_TAIL = 1 / 3
# Subgroups are quarters, and pairs of halves up to this many variables: a table one can read.
SUBGROUP_PARTS = 4
PAIRED_SUBGROUPS = 6
# A forest plot of this many rows is nine inches tall. Its joint intervals cover the rows shown.
PAGE_ROWS = 48
# The effect curve is a cubic from this many rows an arm, and a quadratic below.
CUBIC_ROWS = 100
