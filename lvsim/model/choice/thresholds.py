"""Every threshold by which the data choose a model and a verdict, each with its reason.

The studies `verdicts`, `selection` and `robustness` measure what they do together. Raise
`VERDICT_REVISION` after a change to any of them.
"""

# The rows that are judged

# A longer arm is judged on this many rows, spread evenly over its outcomes. They are enough to show
# any gap that the verdict would accept, and more would only cost time.
MOST_ROWS = 5000
# A scale with no more distinct values than this has no room for two peaks and a valley.
SHORT_SCALE = 7
# Whole numbers with a greater median are taken as measurements, since such counts are near normal.
LARGEST_COUNT = 1000
# A pile holds this many rows, this share of the arm, and this multiple of its neighbour's rows.
# Rounding alone makes smaller ones.
PILE_ROWS, PILE_SHARE, PILE_RATIO = 4, 0.02, 2.5
# Beside a spike an arm keeps rows for this many regressions, so that versions can still be sought.
ROOM_BESIDE_SPIKE = 2
# Counts with fewer distinct values would leave a spike at 0 too little to be told from.
LEAST_COUNT_VALUES = 4
# A value that this many rows share is taken for a whole cell of rounding, and not for a chance tie.
ROUNDED_ROWS = 5
# With fewer rows for each parameter a model fits noise, and neither tails nor versions are
# believed.
ROWS_PER_PARAMETER = 5
# With sampling weights, an arm is judged on rows for at least this many regressions.
LEAST_REGRESSIONS = 3
# Among more covariates than this, no row is near another.
NEAR_DIMENSIONS = 6

# Curves

# A spline needs this many distinct values of its covariate, and a fine one the second number, for
# its knots to have data between them.
SPLINE_VALUES, FINE_VALUES = 8, 50
# Two binary covariates get a product only if each combination holds this share of the rows, since a
# rarer one would rest on a handful.
LEAST_CELL = 0.03
# The curves of each kind that are tested in full at each step, and the most that one search adds.
# Both limit the time that a search takes.
SHORTLIST, MOST_CURVES = 3, 8
# An arm gets another curve only while it has this many rows for each term, the usual rule of thumb.
ROWS_PER_TERM = 10
# Every arm gets each arm's curves, so the smallest must have this many rows per term and version.
ROWS_PER_SHARED_TERM = 4
# It must also see this much of a product's variance, which is 1 for independent z-scores.
LEAST_VARIANCE = 0.25
# A row or a cluster with more leverage than this would settle a curve by itself.
MOST_LEVERAGE = 0.99
# A curve with less than this share of its variance within clusters describes the clusters, and it
# is they that must number `ROWS_PER_TERM` for each of its terms.
LEAST_WITHIN = 0.1

# The surface, which stands in for a model that predicts badly

# A smaller arm cannot show that a smoother predicts better than a regression.
LEAST_SURFACE_ROWS = 30
# The most rows of an arm for a glance, and of all arms for the surface. Both limit the time.
GLANCE_ROWS, SURFACE_ROWS = 1500, 5000
# Residuals show a pattern if a glance explains this share of their variance on held-out rows, and
# the second number over the rows beside, which chance alone seldom does.
PATTERN, PATTERN_BY_CHANCE = 0.015, 4.0
# A model that needs so many curves is likely to need others, which a glance at few rows may miss.
MANY_CURVES = 4
# A residual is taken to be at least this part of what it would be if its row were held out.
LEAST_SPARE = 0.2
# The model or the surface is left out of the prediction if its best share is under this.
LEAST_SHARE = 0.25
# For each term, the ridge on the standardised slopes of the treatment model beside a surface.
TREATMENT_RIDGE = 0.1

# Comparing models, in units of BIC

# Another family replaces the normal only if it wins by this much, since the normal's means are
# right under any noise.
HANDICAP = 4.0
# Likewise for a model that predicts, for some unit, a mean far outside the range of all outcomes.
WILD_HANDICAP = 20.0
# A spike or a cut that loses to the other by this much under normal noise is tried no further.
SETTLES_A_PILE = 10.0
# Jarque and Bera's statistic is about what free tails gain, and BIC asks for well over this.
LOOKS_NORMAL = 10.0
# Gains over the best simpler model: from which clumps can confirm another arm's, from which they
# are worth a mention, and from which they are believed. The last two are where Kass and Raftery
# (1995) begin to call evidence positive and strong.
A_HINT, WORTH_A_MENTION, CONVINCING = -15.0, 2.0, 6.0
# A family with free tails can make a clump out of one tail, so its mixture must gain twice as much.
CONVINCING_WITH_TAILS = 2 * CONVINCING
# BIC can rise before it falls, when two versions fit three badly. So this many more are tried.
PATIENCE = 2
# In log evidence. Groups that lead those of another start by less are only one account of several.
LEAST_LEAD = 2.0

# Clumps

# Two equal normal groups have two peaks once they are more than 2 SDs apart.
APART = 2.0
# A mixture that comes this near is tried in the other forms, since one of them may part it further.
NEARLY_APART = 0.9 * APART
# Without an evident valley, versions must lie the first of these apart, or the second if they are
# normal groups of like size and spread. Closer ones are what skew and heavy tails look like.
CLEAR_GAP, CLOSE_GAP = 3.0, 2.2
# Such groups each hold this part of an even share, and their SDs differ by less than this factor.
LIKE_SIZE, LIKE_SPREAD = 0.4, 1.5
# The valley's z-score. Above the first it is evident. Below the second there is a hump in its place
# that raises a doubt, and below the third one that rules clumps out.
EVIDENT, HUMP, CLEAR_HUMP = 3.0, -1.0, -2.0
# A valley is sought at these shares of the way between two versions, since unequal versions move it
# off centre. Rows are counted within this share of each place, which keeps it clear of the peaks.
VALLEYS, WINDOW = (0.35, 0.5, 0.65), 1 / 6
# A version of fewer rows than the first is not worth a mention, and one of fewer than the second
# may be outliers.
OUTLIERS, LEAST_ROWS = 3.5, 8
# If fewer of a version's rows defy the gate, the covariates settle the version: the experts are
# then pieces of one surface.
LEAST_MIXING = 0.07
# The same holds if `resp - prob` has a greater correlation between neighbouring rows.
MOST_PATCHY = 0.5
# Versions are a matter of chance at given covariates, so a row's nearest neighbours, this many,
# say little of its residual. In the bundled scenarios with versions the correlation is under 0.2,
# and for the patches of Kang and Schafer's surface it is 0.4 to 0.7. The first limit holds without
# an evident valley, and the second with one. Chance reaches the last number over √rows.
NEIGHBOURS, MOST_FORETOLD, MOST_FORETOLD_IF_EVIDENT, FORETOLD_BY_CHANCE = 3, 0.24, 0.42, 3.0
# A surface that needs curves can also be cut along a line that the gate all but draws. So without
# an evident valley, the versions of a curved model must mix this much.
LEAST_MIXING_IF_CURVED = 0.25
# A version in which more rows share one value stands for those ties.
MOST_TIED = 0.5
# A version of which more is censored lies mostly where nothing was seen, as those who are cured do.
MOST_CENSORED = 0.75
# Beyond this design effect the groups follow the clusters, and the rows overstate the evidence.
MOST_DESIGN_EFFECT = 2.0

# Kinds of unit

# Two arms have the same groups if their shares differ by less than the first number, and by less
# than the second times their sum, which allows a factor of four.
LIKE_SHARES, LIKE_RATIO = 0.15, 0.6
# Unclaimed clumps confirm another arm's only if they lie this part as far apart. Noise that is
# cut in two gives about 1.6 SDs, and groups that the verdict claims lie some 3 or more apart.
LIKE_REACH = 0.7
# Another arm may have so small a group without being able to show it.
SMALL_SHARE = 0.15
# Rows count as lying with such a group if they are this part of the way out to its centre.
FAR_OUT = 0.75

# Where versions belong to sites. With fewer sites than this, beside their own covariates, chance
# makes clumps too often for any verdict.
SITES_TO_JUDGE = 10
# Fewer sites than this may be outliers and no version. Nor can they tie an arm's sites to
# their levels in the control arm.
LEAST_SITES = 4
# No more versions are tried than leave so many sites for each.
SITES_PER_VERSION = 5
# The gain in BIC over every continuous spread must be the first, plus the second over the number of
# sites. BIC's own charge is small among few sites, where chance makes clumps most often.
CONVINCING_FOR_SITES, FOR_FEW_SITES = 2.0, 50.0
# An even spread of sites is rare, so against it a mixture pays only AIC's charge.
OVER_FLAT_SITES = 2.0
# Versions must lie this many of the sites' SDs apart, where a valley opens between them.
SITE_GAP = 2.5
# The gate must misplace this share of the sites outside the commonest version.
LEAST_MIXING_OF_SITES = 0.1
