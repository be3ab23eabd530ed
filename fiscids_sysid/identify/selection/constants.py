"""Every hand-set number of the race and of its families, each with its reason.

They were compared on the 30 records of the accuracy study, always all together, and those of the team and the intervals
on other splits of them too. None is keyed to a record.
"""

import math

# ---- Folds ----
#: Which quarters are held out, by the most output values. A block of a long record is evidence enough.
FOLDS = ((2500, (0, 1, 2, 3)), (9000, (1, 3)), (math.inf, (3,)))
#: Past this, more held-out rows no longer change the ranking.
MOST_HELD_OUT = 12_000
#: The rows that a candidate of the first rounds is fitted on, in so many pieces from all over the record.
RACE_ROWS, PIECES = 4000, 8
#: The measured rows before a held-out block: what a user is likely to have.
WARM_UP = 20
#: Below this share of the spread, the folds' errors are averaged plainly, so that a block at rest decides nothing.
SMALL_ERROR = 0.02
#: Under the Huber loss an error counts up to this many times the median, so that outliers do not pick the winner.
OUTLIER = 5.0

# ---- The race ----
ROUNDS = ("linear models and lags", "neurons and horizons", "variations", "larger models")
#: Every family gets so many rounds, and after them only one whose best error is within this factor of the best.
OPENING_ROUNDS, CONTENDER = 2, 5.0
#: The progress bar's share for the race.
RACE_SHARE = 0.85
#: A relative error that is rounding. Fits below it are equals.
EXACT = 1e-9
#: The error is multiplied by the parameters to this power: ten times as many must gain 10%.
PARSIMONY = 0.04
#: It is doubled at so few output values a parameter, where a good score is luck. That price falls as this power.
FEW_VALUES, CROWDING = 6, 4
#: An exact integrator drifts further on a long run than on a held-out block, so its error counts this much more.
DRIFT = 1.4
#: A free run whose error is this share of the outputs' spread follows nothing, so runs of a few steps are judged.
HOPELESS, FEW_STEPS = 0.9, 3
#: Under feedback a free run judges only if an unbiased fit errs by less than these shares: in it, and a step ahead.
FOLLOWS, QUIET_LOOP = 0.5, 0.006

# ---- The team ----
#: The leaders within this factor of the best are averaged, at most so many. Three outvote one stray, and five two.
NEAR_EQUAL, TEAM = 1.3, 5
#: That factor grows as this power of the rows that an error lasts.
SLOW_ERRORS = 0.3
#: Under feedback a model may be unstable. But one whose free run errs by so many spreads, with this freshness (a swing
#: in under eight rows), has more likely inverted a filter. It is kept only if it beats every other by the last factor.
RUNAWAY, SWINGING, PROOF = 3.0, 0.3, 1.5
#: Past so many output values a record is long: each member's final fit takes seconds.
LONG_RECORD = 30_000
#: More members lessen the seed's effect. Unless the record is long, up to so many join if they are within this factor.
LARGEST_TEAM, CLOSE = 11, 1.4
#: A leader whose held-out errors differ by less than this share from a better one's pays this factor for each such.
ALIKE, REPEAT = 0.2, 1.1
#: No member counts as further from the members' median than this share of the held-out error. Up to 2 the mean
#: over the records is the same, but the worst record gets worse.
LEEWAY = 0.3
#: Where fewer models are wanted, the members also make so many runs where nothing was measured. Their inputs are up to
#: this share larger, or up to so many times that where a guard would give more room.
IMAGINED_RUNS, ENLARGED, MOST_ENLARGED = 24, 0.3, 4
#: A member's distance from the mean in those runs has this weight. Its score has less: it was picked for being low.
DISSENT = 2.0
#: A NARX model's distance counts this much more, so that it gives way where the scores do not decide. It has no noise
#: model, so its predictions, and an MPC, pass on a sensor's noise.
UNFILTERED = 1.6

# ---- The final fit ----
#: A fit to all the rows, or a model of the user's N, gives way to a simpler one that is better by this factor.
SETBACK = 1.25
#: It also gives way if noise of this share of the inputs' spread, in one of so many runs, throws it off by a whole
#: spread, and by this factor more. A mean would outvote it, but a single model has no such help.
SHAKE, SHAKES, BRITTLE = 0.5, 4, 3.0
#: A state-space fit stops once a round gains less than this share over √errors, which is within the misfit's own noise.
FINAL_GAIN = 0.5
#: Its rounds are this many errors' worth, within these limits.
FINAL_WORK, FINAL_ROUNDS = 400_000, (3, 25)
#: A NARX fit gets √rows / 2 iterations, within these limits.
FINAL_ITERATIONS = (25, 100)
#: The linear baseline is fitted on about so many rows at most. Its regressors would outweigh a longer record's fit.
BASELINE_ROWS = 24_000

# ---- Intervals ----
#: Members whose median distance from their median is this share of the held-out error widen the interval by √2.
AGREEMENT = 0.2
#: Slow errors are a few events, and the next may be larger. With n independent ones, intervals are wider by this/√n.
UNSEEN = 1.0

# ---- Both families ----
#: A solve ends when an iteration gains less than this share.
TOLERANCE = 3e-3
#: The error of a fixed-step integration is held to this share of the misfit.
INTEGRATION_SHARE = 0.02
#: A fit whose misfit is below this share of the spread has found a law. Its guard's room grows as the square root.
TRUSTED = 0.05
#: A candidate has at most one parameter for so many output values.
VALUES_A_PARAMETER = 3

# ---- NARX ----
#: The orders of lags to try, and the rows that each regressor needs. More regressors than the last cost too much.
LAG_ORDERS, ROWS_A_REGRESSOR, MOST_REGRESSORS = (1, 2, 3, 4, 6, 9, 13), 12, 48
#: The longest delay that a linear model is searched for. The experiment's diagnosis finds longer ones.
SEARCHED_DELAY = 60
#: The neurons that a model grows through. It stops after two sizes that each leave more than this share of the misfit.
NARX_NEURONS, IDLE = (2, 4, 6, 9, 12), 0.98
NARX_ITERATIONS = 16
#: The horizons of the first round. Short ones find the basin, and only the leaders pay for the free run.
NARX_HORIZONS = (8, 50)
#: A fit that begins to follow a disturbance whitens its own errors, so the evidence alone asks for too small a ridge.
CAUTION = 4.0
#: The products a row of JᵀJ that a candidate may cost.
MOST_PRODUCTS = 450_000
#: The race tries two starts of a run: one trusts the model as far as the warm-up's measurements, and one far more.
RATIOS = (1.0, 0.01)

# ---- State space ----
ORDERS = (1, 2, 3, 4, 6, 9)
#: So many orders get neurons. A linear model's score says little about which order a nonlinear one needs.
GROWN_ORDERS = 4
#: Prediction error, runs of 100 rows, and output error. Each wins on some records, and dropping any costs accuracy.
HORIZONS = (1, 100, math.inf)
#: On a long record the runs of output error have this length. One whole run would learn its slow errors by heart.
LONG_HORIZON = 2000
#: A candidate that costs fewer products a row than this gets more rows, up to this factor. They are nearly free.
LIGHT_WORK, MORE_ROWS = 2500, 3
#: A mode that decays by less than e to this power over the record is also tried as an exact integrator.
SLOW = 3.0
#: The neurons of the second, third and last round.
NEURONS = (2, 6, 10)
#: The subspace method's windows, as (rows, stride): a stride sees a slow plant. The best few starts are iterated.
WINDOWS, LINEAR_STARTS = ((30, 1), (12, 4), (12, 16)), 2
#: The iterations of a round. Each has the next of these ridges, as shares of the misfit, and ends in a candidate.
ROUND, RIDGES = 6, (0.1, 0.02, 0.004, 0.0008)
#: A linear fit's ridge; and the shares of a ridge that fall on the linear part and the gain, which need far less.
LINEAR_RIDGE, LINEAR_SHARE, GAIN_SHARE = 0.01, 1e-4, 1e-2
#: A new neuron's steepness varies by e to this power.
SPREAD = 0.5
#: Neurons are also picked from a pool of so many, with so many gains at most, and up to e to this power as steep. That
#: finds a clean plant's nonlinearity far sooner, but follows a disturbance as readily, so the race tries both ways.
POOL, POOL_GAINS, STEEPEST = 24, 300, 2.0
#: A run is cut into tied segments of this length if its misfit is so many times theirs, and it strays from the
#: data by this share of their spread.
SEGMENT_ROWS, DRIFTED, STRAYED = 200, 9.0, 0.2
#: An output-error fit may have a mode that grows by e to this power over the record, so that an integrator is in reach.
GROWTH = 2.0
#: A filter must forget by e to this power over the record, or as the plant does. A free first state draws it to 1.
FORGETTING = 20.0
#: Past so many products a row, a linear model stays the subspace estimate, and no neurons are added.
MOST_WORK = 1.5e6
#: The guard's room, as shares of the range seen: of the regressors, the departure from its line, and the flow's states.
MARGIN, DEPARTURE_MARGIN, STATE_MARGIN = 0.35, 1.25, 3.0
