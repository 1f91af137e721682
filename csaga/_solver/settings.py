"""The solver's tuned numbers. What work costs is in automatic/costs.py.

None of them can make a proof wrong: they decide only how soon it comes. Judge a change with tests/safety_net.py.
"""

import math

# When to check the gap. A check costs half an epoch or more, so a free signal predicts it.
GAP_AFTER_ONE_EPOCH = 0.2  # the share that is usually left, which scales the signal until a check does
FIRST_CHECK = 12  # whole epochs' work, after which the prediction is tested, whatever it says
SHORTEST_CHECK_WAIT = 6  # the same between two checks; later it is half of the work so far
PROGRESS = 0.9  # a gap that has not fallen below this share of the last one has not moved

# The schedule: epochs or Newton steps.
HOPED_PROGRESS = math.log(4)  # of an epoch, before any is measured
TURN = 6  # iterations that show a rate: the first few say more of their start
STAKE = 0.25  # a trial on a guess may cost this share of the leader's work: both of what it did, and has left to do
CLEARLY = 1.5  # times the other phase's rate: measurements are noisy, and a switch has its own cost
# The next two rescue wide fits with a few huge rows, where rounds crawl.
LONGEST_WAIT = 100  # epochs before a trial, however cheap they are: otherwise max_iter can end the fit
HORIZON = 1000  # iterations of a fit: epochs that would end later have no rate, or they would use up max_iter

# The columns that a fit reads.
CENTRING_SAMPLE = 9  # rows, from which nearly constant columns are told
NEARLY_CONSTANT = 0.01  # a spread below this share of a column's size costs Newton's method four digits
ENTRIES_FOR_A_COLUMN = 32  # whose new indices take as much memory as one column does in the solver's vectors
NEAR_THRESHOLD = 0.8  # a zero whose gradient is this share of its threshold may well move soon
SPARE_THRESHOLD, SPARE_COLUMNS = 0.3, 3  # a copy for Newton steps takes up to 3 times as many, down to this share
EPOCH_SPARE_COLUMNS, EPOCH_SPARE_ENTRIES = 0.25, 0.2  # the shares that a copy for epochs adds, to put off the next
FEWEST_TILES_LEFT_OUT = 4  # for a typical entry of X: a loop of uneven length costs as much
SMALLEST_SET = 48  # coefficients: fewer cost as much, in the interpreter
SET_GROWTH = 2.5  # times the support
FIRST_SET_SHARE = 0.25  # of the number of rows, which an L1 answer's support never passes: where epochs start
WORTH_COPYING = 0.75  # a copy must shed a quarter of the entries,
WORTH_SHRINKING = 0.5  # or half of the columns
SCREENED_PATH = 10  # alphas, whose checks repay screening: it makes such a path 1.2 times as fast, and up to 1.5
LOOK_WAIT = 3  # epochs look at all the columns again after this many looks' work,
LOOK_BACKOFF = 4  # and wait this many times longer after each look at which none enters

# Which kernel. A condition is L / (n l2).
ONE_STEP_CONDITION = 8.0  # up to this, one step for all columns is quick however they are scaled
SDCA_CONDITION = 0.5  # up to this, the weights need no prox centre
WIDE_SDCA_CONDITION = 4.0  # wide rows are nearly orthogonal, so a prox centre costs them more
LOPSIDED = 4  # X is wide with this many columns for each row, and tall with this many rows for each column

# Step sizes. They are relative: see epochs/step_sizes.py.
FIRST_STEPS = (0.3, 4.0)  # the penalty alone is a poor guide outside this range
FIRST_L1_STEP = 2.0  # L1 adds no curvature, and most columns are at zero
CLASSES_STEP = 0.3  # times that, with several classes: a row's confused ones are far stiffer than the mean
PROX_STEP = 6.0  # times Point-SAGA's published step, for a prox centre that moves only now and then
WIDE_STEP = 3.0  # times the condition: wide rows start with a prox centre that hardly holds them
INTERCEPT_SHARE = 0.25  # of the columns' step; large, since it stands in for centring sparse columns
INTERCEPT_STIFFNESS = 40.0  # its gain times the mean curvature is at least this, however rare one class is
MOST_DECAY = 8.0  # n * step * l2: more gains nothing, and would make the lagged kernel fold its scale
LARGE_COLUMN = 8.0  # a column whose mean square passes this many typical squared entries is scaled down
SMALL_COLUMN = 30.0  # one whose squared entries are this many times below that is scaled up
NEARLY_EQUAL_COLUMNS = (1 / 16, 2.0)  # ratios to the typical stiffness within which one step serves all columns
LIKELY_TABLE_CHANGE = 3.0  # times the root of the mean staleness: few rows change by more
ENTRIES_FOR_A_DRIFT, MOST_DRIFTS = 24, 64  # for each column, so that drifts cost next to nothing; and in an epoch

# Adapting the step, in random order.
ADAPTATION_POWER = 0.08  # the ratio of the two travels swings with about the fifth power of the step,
MOST_ADAPTATION = 1.3  # and lags it by some epochs
STEP_FACTORS = (1e-3, 100.0)  # how far adaptation may take the step from the suggested one
BLOW_UP = 100.0  # a signal this many times its lowest calls for a look at the objective
STEP_CUT = 4.0  # divides the step if the objective has then doubled

# Boosts: longer steps for the weights that keep moving one way.
STEADY_SHARE, STEADY_EPOCHS = 0.4, 2  # of its last move, that a weight must repeat; and how often in a row
BOOST_GROWTH, BOOST_CUT = 2.0, 0.6  # in such an epoch, and in one that turns it back
MOST_BOOST = 100.0

# Shrinking: rows that an epoch leaves out.
SLACK_SAFETY = 1.6  # times a margin's typical move between two visits, which is what a slack loses in an epoch
ROUND_SLACK_SAFETY = 2.0  # times its typical move in the last round
LEAST_STEP_TO_WAIT = 0.8  # below this step a fit is so short that a stale table entry would hold it back

# Epochs that threads share without a lock.
CLAIMED_STEPS = (64, 1024)  # the fewest and the most that a thread takes at a time; each claim starts with a cold cache
LEAST_SHARED_ENTRIES = 2**18  # in an epoch: fewer take less time than waking a thread does
FIRST_LOST_SHARE = 1e-3  # of the writes' squared size, for each further thread, until a rebuild has measured it
LEAST_LOST_SHARE = 1e-6  # threads that happened not to meet may still do so
FELT_LOSSES = 0.05  # times an epoch's own writes: with a larger error, the next epochs gain less than they should
TEAM_PATIENCE = 5  # shared epochs without a rebuild, after which a rising signal calls for one
TIMED_ALONE = 1 / 8  # of its share of an epoch, that one thread runs alone and timed, after as much to warm its cache
SLOW_TEAM = 0.8  # of that thread's time for a step: a team that takes longer twice running cannot repay its rebuilds
HARMLESS_TEAM = 3  # so few threads are never to blame for epochs that blow up

# Rounds.
SUBSPACE_MEMORY = 5  # past moves in a round's search
GOOD_LENGTH = 1.2  # the search stretches a move that was too cautious; a shorter length says that it was too bold
MOST_LOCAL_EPOCHS = 4  # in a frugal round; the rounds fall with about the cube root of their number
ROUND_FLAT = 0.01  # a row whose step * curvature * |x|^2 is below this sits those out
ROUND_STEP_CHANGES = (1 / 4, 2.0)  # in one round
# Of the first table in a dual point. Near 1 it would cancel the last table, and leave that one's rounding unaccounted.
FIRST_TABLE_SHARES = (-1.0, 0.5)

# Panels of outputs.
FEWEST_LANES = 3  # a panel's epoch costs about this many single ones, so fewer outputs are quicker alone
PANEL_LEAST_TOL = 1e-9  # single precision goes no further
PANEL_LEAST_ENTRIES = 2**15  # of X: below this the interpreter is the cost
TYPICAL_NEWTON_STEPS, TYPICAL_PANEL_EPOCHS = 4, 3  # what an output costs alone, or as its share of a panel
TYPICAL_RIDGE_EPOCHS = 25  # what one ridge regression costs without a factorisation, with its setup and checks
MOST_PANEL_EPOCHS = 60  # an output that needs more is better off with Newton steps
PANEL_OVERHEAD = 0.1  # of a whole epoch's work, however few rows it visits
PANEL_CAUTION = 4.0  # a panel's check is dear, so it waits until the predicted gaps are this far below tol
STRAGGLER = 30.0  # times tol: one of the last few outputs, with such a gap, goes on alone
RARE_CLASS, RARE_CLASS_VISITS = 0.01, 4  # a class with under this share of the rows gets that many visits first
INNER_EPOCHS_SHARE, INNER_EPOCH_OVERHEAD = 0.25, 0.03  # of the due rows' work; and of a whole epoch's

# Line searches.
FLAT_ENOUGH = 0.1  # one ends where the slope has fallen to this share of the first
ARMIJO = 0.01  # the share of the promised decrease that a length must give
LONGEST_SEARCH = 1024.0  # times the move: a loss's tail has no minimum
MOST_SEARCH_TRIALS = 60  # enough to bisect every digit
MOST_SUBSPACE_STEPS = 12  # of Newton's method on a round's few lengths; two or three are usual
CLOSE_ENOUGH = 0.05  # they end when the decrease still to come is this share of that so far
FRUGAL_CLOSE_ENOUGH = 5.0  # where each is a round trip, and the first is nearly always as good

# Newton steps.
NEWTON_PATIENCE = 4  # steps without any progress, after which they have stalled
WORTH = 0.1  # a search for the support ends when one more face adds less than this share to the decrease
DAMPINGS = (1e-12, 1e-9, 1e-6, 1e-3, 0.0)  # tried in turn on a model that has no minimum; the last adds none
IMPOSSIBLE_DECREASE = 100.0  # times the objective: a model that promises this has none
LONG_STEP = 1.25  # a search that goes this far beyond the model's minimum has found a flat way on
NEARLY_DONE = 0.02  # a relative decrease below which the working set is probably complete
CLEAR_DECREASE = 1e7  # times its rounding: a difference of margins then measures it well enough for the proof
STALE_HESSIAN = 0.03  # a matrix serves until the rows' curvatures have changed by this share
LEAST_CURVATURE = 1e-12  # keeps a step finite where every row's loss is straight: see batch_curvatures in losses.pxd
FULL_STEP = 0.9  # a shorter one overshot, and the rows to blame get a floor of curvature
FLOOR_FADING = 0.25  # what is left of such a floor after a full step

# Their linear solvers.
FEWEST_PRODUCTS, MOST_PRODUCTS = 12, 500  # that a CG step is allowed; the second lets max_iter bound the work
REGRET_STEPS = 6  # of a fit: once its inexact steps have cost as much as this many exact ones, it factorises
FALLBACK = 3.0  # times a CG step's price: a factorisation that cheap bounds what a hard system can cost
EXACT_FORCING, CG_FORCING = 1e-6, 1e-2  # the share of the violations' size that an early step leaves
GRAM_FLAT, CG_FLAT = 0.01, 0.1  # a row with less than this share of the mean curvature may be left out
GRAM_CHUNK = 2**16  # numbers in a dense block of rows, which stays in cache
MOST_FACES, MOST_GRAM_PRODUCTS = 30, 100  # in one solve with a Gram matrix; they bound a cycle that rounding causes
MOST_GRAM_SWEEPS = 8  # on each face; they find the signs, and leave the values to the factor
# A softmax ignores a shift of a column's weights in all classes, and rounding would send them far along it.
GRAM_SHIFT_STIFFNESS, CG_SHIFT_STIFFNESS = 1e-6, 1e-13
JITTER = 1e-14  # added to a unit diagonal, and raised until the factorisation succeeds
WORTH_UPDATING = 0.25  # a factor that would change by more than this share is made anew
# Without Woodbury's identity the fits that use it take 4.5 times the work, and some on 72 raw rows thousands of times.
# In it, a column whose curvature is this many times the typical one, relative to its penalty, is given
# a higher penalty. That keeps it from swamping the others, covers unpenalised ones, and costs one more CG iteration.
DOMINANT_COLUMN = 1e4
MOST_SWEEPS = 5  # in a search for the support, between two runs of CG
SETTLED_SUPPORT = 0.01  # the share of the support that may still change in its last sweep
SWEPT_THRESHOLD = 0.9  # a zero whose slope is below this share of its threshold sits the sweeps out
CG_PATIENCE = 10  # iterations after which a change of sign ends them
# Scaling by the diagonal alone would spread out the many directions that only the ridge holds. So the ridge counts this
# many times, as in liblinear (Hsia, Chiang and Lin 2018).
PRECONDITIONER_RIDGE = 100
BACKTRACKS = (1.0, 0.4, 0.1)  # lengths of CG's move, whose crossings are then set to zero
CURVED_BACKTRACKS = (0.4, 0.1, 0.02)  # and shorter ones, if the penalty is not straight on its faces
MOST_RADIUS_STEPS = 40  # of Newton's method on a group lasso's radii; ten are usual
RADIUS_LENGTHS = (1.0, 0.3, 0.05, 1e-3)  # of such a step: each costs a factorisation, so they are few
SETTLED_RADII = 1e-3  # of the decrease so far

# Dual points.
PROOF_SHARE = 0.6  # of tol, that the last Newton step's own inexactness may use
REFINEMENTS = 2  # of a dual point that rounding has spoilt; each gains nearly all the digits
LARGEST_REPAIR = 4  # times X's entries: with many classes its copy has a column for each weight, and does not pay
AFTER_REPAIR = 3.0  # times the complementarity of duality.pyx: the gap that a repair leaves
OVERSHOOTS = (1.5, 1.7, *[1.9] * 18)  # of each sweep of a repair: a margin for later moves, cheaper as they shrink
REPAIR_FLAT = 0.03  # a row with less than this share of the mean distance from the ends of its range is left out
PARTIAL_SWEEPS = 2  # after each of those, which saves a third of the work

# The augmented Lagrangian.
SMOOTHINGS = (1.0, 1e-2, 1e-9)  # widths of the smoothed kink: the widest, the narrowest to start with, the narrowest
NARROWING = 4.0  # divides the width after a subproblem that has not divided the gap by as much
INNER_SHARE = 0.05  # of the last gap, to which the next subproblem is solved
INNER_EPOCHS = 5  # of a subproblem with tol=0, which checks no gap
SUBPROBLEM_PATIENCE = 8  # subproblems without progress at the narrowest width, after which it has stalled
SUBPROBLEMS = 6  # that it takes to show any progress
SHORT_HISTORY = 2**15  # numbers, which no scheduler minds keeping

# A start within bounds that make an exponential loss explode.
EXPLODED_LOSS = 1e3  # times the null model's
START_TOL, MOST_START_STEPS = 1e-3, 50  # of the least squares that cancel the margins: any finite loss will do

# Outliers.
CAP_GROWTH = 30.0  # the first widening of a cap that a margin has neared
