# The highest log-likelihood that flexmix finds for a mixture of two experts, for classics.py.
#
# The arguments are a file whose columns are the outcome and the covariates, the family, and the
# number of random starts.
suppressPackageStartupMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
columns <- unname(as.matrix(read.table(arguments[1])))
y <- columns[, 1]
x <- scale(columns[, -1, drop = FALSE])
set.seed(1)

fit <- stepFlexmix(
  y ~ x, k = 2, nrep = as.integer(arguments[3]), verbose = FALSE,
  model = FLXMRglm(family = sub("normal", "gaussian", arguments[2])),
  concomitant = FLXPmultinom(~x), control = list(minprior = 0, tolerance = 1e-9, iter.max = 500)
)
cat(format(fit@logLik, digits = 15), "\n")
