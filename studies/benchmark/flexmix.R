# Times flexmix for flexmix.py. It stays up between fits, so that R's start is never timed.
#
# Each request is one line, "family iterations versions file", with 0 iterations for flexmix's own
# stop rule. The file's columns are the outcome, the trials, the starting responsibilities and the
# covariates. Each answer is "seconds loglik iterations".
suppressPackageStartupMessages(library(flexmix))
cat("flexmix ", packageDescription("flexmix")$Version, " on R ", format(getRversion()), "\n", sep = "")
flush(stdout())

requests <- file("stdin", open = "r")
while (length(line <- readLines(requests, n = 1))) {
  words <- strsplit(line, " ")[[1]]
  family <- words[1]
  versions <- as.integer(words[3])
  columns <- unname(as.matrix(read.table(paste(words[-(1:3)], collapse = " "))))
  start <- columns[, 2 + seq_len(versions)]
  data <- data.frame(y = columns[, 1], trials = columns[, 2], columns[, -seq_len(2 + versions)])
  covariates <- names(data)[-(1:2)]
  experts <- reformulate(covariates, if (family == "binomial") quote(cbind(y, trials - y)) else "y")
  # Without minprior = 0, flexmix drops small components.
  control <- list(minprior = 0)
  if (words[2] != "0") control <- c(control, iter.max = as.integer(words[2]), tolerance = 0)
  time <- system.time(
    fit <- flexmix(experts, data, cluster = start, model = FLXMRglm(family = family),
                   concomitant = FLXPmultinom(reformulate(covariates)), control = control),
    gcFirst = FALSE
  )
  cat(time[["user.self"]] + time[["sys.self"]], format(fit@logLik, digits = 15), fit@iter, "\n")
  flush(stdout())
}
