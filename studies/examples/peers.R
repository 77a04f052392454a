# flexmix as a method of a study. Run `lvsim run peers.toml`.
suppressPackageStartupMessages(library(flexmix))

# Fits each arm's mixture of experts, and averages each expert's prediction over all rows.
fit_flexmix <- function(data, versions) {
  result <- list()
  arms <- sort(unique(data$treatment))
  for (a in seq_along(arms)) {
    arm <- data[data$treatment == arms[a], ]
    fit <- flexmix(outcome ~ X, arm, k = versions[a], concomitant = FLXPmultinom(~X),
                   control = list(minprior = 0))
    if (!fit@converged) warning("flexmix stopped before it converged")
    coefficients <- head(as.matrix(parameters(fit)), -1)  # the last row is sigma
    psi <- sort(c(1, colMeans(data$X)) %*% coefficients)
    result[sprintf("psi[%s,%d]", arms[a], seq_along(psi) - 1)] <- psi
  }
  result
}
