"""What bounds the default fit's time and memory. Raising any should never make a model worse."""

# Rows.
SEARCH_ROWS = 40_000  # that the basis search sees: its columns over them are most of the memory
VALIDATION_ROWS = 20_000  # of the user's, that judge its rounds
SIZE_ROWS = 6000  # the smaller models imitate the whole one, and that takes few rows
CENTRING_ROWS = 200_000  # that set a smaller model's intercept, or a quantile's
PILOT_CELLS = 1_500_000  # rows times columns, in which shared noise is looked for
CASE_CELLS = 6_000_000  # likewise, to which a table of counts is expanded
FOLD_BUCKETS = 512  # more folds are merged at random: a variance from so many is within 7%

# The search.
MAX_ORDER = 6  # features in a term: random directions cover no more
MAX_ROUNDS = 15
MAX_COLUMNS = 1500  # a round's work grows with their square
SPARE_COLUMNS = 300  # a round may overshoot by so many, and then evicts the poorest
DROPPED_COLUMNS = 800  # of blocks that were dropped again stay stored
MIN_GAIN = 3e-3  # two rounds in a row that gain a smaller share of the deviance end the search
DEAR_COLUMNS = 900  # with so many, a round must gain twice that
BRIEF_GAIN = (
    0.02  # after a warm start, or on a large table, one round that gains less ends the search
)
PATIENCE = 3  # rounds that the user's validation rows may fail to confirm

# What one round tries.
NEW_LINES = 64
NEW_MAINS = 24
NEW_SPIKES = 6
NEW_PAIRS = 14
NEW_LARGER = 6  # of each higher order
GUESSES = 2  # pairs that are tried whatever the screen says
LIKELIEST = 3  # of the new interactions, which are also tried at sharper levels
CHEAP_COLUMNS = 200  # in a fit with more, only on a last look
FINER_COLUMNS = 600  # of finer blocks for the terms in use
PAIRED_FEATURES = 64  # the screen pairs only the strongest
EXTENDED_TERMS = 24  # that the screen offers one more feature
PROMISE = 0.5  # a block whose rough gain is this share of its cost is tried in full
SPARE_WORK = 8e8  # and so are the next best, for this many multiply-adds

# Condensing.
CONDENSED_TERMS = 24  # a proposal with more is no small truth, and is left as it is
CONDENSING_ROWS = 8000, 50_000, 200_000  # in turn: few rows serve while the gains are large
EARLY_GAIN = 0.03  # of the deviance: a round that gains less moves on to more rows
SKETCH_ROWS = 12_000  # that give J'J, which only shapes a step or ranks candidates
BATCH = 256  # rows in a step of Adam
ADAM_STEPS = 4000  # it starts from the proposal's units, and so needs few
LASSO_STEPS = 300  # at each penalty
LAMBDAS = 20  # the last leaves no unit
MOVING_PARAMETERS = 600  # a refit's work grows with their square
CONDENSING_ROUNDS = 20  # of growing and pruning, on each number of rows
IDLE_ROUNDS = 2  # in a row that gain under MIN_GAIN: one may only have drawn poor candidates
CATCH_UP = 3.0  # it gives up when further behind the proposal than so many rounds' gains
LEAST_PACE = 0.02  # of the deviance: it expects a round to gain this, even after an idle one
DRAWN_UNITS = 500  # new candidates in a round
COPIED_UNITS = 100  # and changed copies of the network's own
FINALISTS = 50  # of those, whose overlaps with each other are computed
GROWTH = 0.3  # the most new units in a round, as a share of the present ones
REFIT_ROUNDS = 5  # of Levenberg-Marquardt, each with a new J'J
STREAM_ROUNDS = 2  # likewise, where each step is a pass over all the rows
QUASI_NEWTON_STEPS = 12  # for each J'J, which costs as much as tens of gradients
REFIT_TOLERANCE = 3e-5  # of the deviance: on many rows, a round of a refit must gain this
EVERY_SIZE_UP_TO = 16  # terms: larger models shrink by an eighth at a step

# Solvers.
CURVATURE_DRIFT = 0.25  # the share that may move between rows before they are reweighted
FINAL_DRIFT = 0.05  # likewise, for the last fit
LEAST_CURVATURE = 1e-3  # of the mean, which keeps the working response finite
REWEIGHTINGS = 3  # of one fit
EVALUATIONS = 10  # of the deviance, between reweightings
EVIDENCE_TOLERANCE = 0.2  # how far from the best a fit may stop
SEARCH_TOLERANCE = 1e-4  # and further by this share of the reference deviance
SIZE_TOLERANCE = 2e-3  # likewise, a smaller model
PASS_TOLERANCE = 3e-4  # likewise, the fit to all the rows
PASSES = 12  # over all the rows

# Large tables, where the search only starts the model.
LARGE_ROWS = 100_000
LARGE_SEARCH_ROWS = 15_000
LARGE_COLUMNS = 400
LARGE_MOVING = 250  # parameters at which condensing gives up: growth makes more far sooner

# Growth on all the rows.
LEAST_GROWTH_ROWS = 1000  # fewer could confirm nothing that the search has missed
GROWTH_FEATURES = 128  # that it copies
KEPT_CELLS = 1 << 24  # of that copy stay in memory, and the rest on disk
HELD_ROWS = 400_000  # that judge a round
PLACING_ROWS = 10_000  # that place new units
GROWTH_ROUNDS = 12
MAX_BUNDLES = 150  # of 16 units: with more, the bands would take too long
GROWTH_PATIENCE = 3  # rounds that are not confirmed, or gain less than their bundles cost

# Its screen.
FIRST_SCREEN_ROWS = 150_000
SCREEN_GROWTH = 1.6  # of those rows, from one round to the next
SCREEN_LEAP = 8  # or if nothing has shown
AMPLE_ROWS = 1_000_000  # a look takes more only while nothing shows, and with fewer, more terms
RESTING_ROUNDS = 2  # in which a term that showed nothing is tried only if no other shows anything
SCREENED_TERMS = 100  # in one pass, besides two for each feature
GRID_CELLS = 1 << 17  # of one term, and so the most levels of a link by level
SCREEN_CELLS = 1 << 20  # of all: 64 MB

# Its training.
BATCHES = 128, 1024  # the least and the most rows of a step
LEAST_STEPS = 500  # of any run
LEAST_LEVEL_VISITS = 250  # likewise, rows for each level: its weights then move thirty times
ROUND_VISITS = 3, 1_000_000, 0.25  # so many rows, but at most 3 passes and at least a quarter
FINAL_VISITS = 12, 5_000_000, 1  # likewise, for the proximal steps

# Required terms.
PREDICTED_LEVELS = 8  # of a category, whose confounders are looked for: each takes a search

# Describing a fit.
PURIFYING_ROWS = 40_000  # that set the bins, and rank the terms for the smaller models
DESCRIBED_ROWS = 20_000  # enough for a variance to within about 1%
