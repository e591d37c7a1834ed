# What separates DRDID 1.2.3's influence functions for cross-sections from the derivative of its own estimates
# with respect to each row's weight.

correction <- function(method, y, post, d, x, w) {
  if (ncol(x) == 1 || !method %in% c("dr", "dr_imp")) return(0)
  logit <- glm.fit(x, d, w, family = quasibinomial(), control = list(epsilon = 1e-12, maxit = 100))
  odds <- exp(logit$linear.predictors)
  if (method == "dr_imp") odds <- tilted_odds(odds, d, x, w)
  balancing <- w * (1 - d) * odds * (odds / (1 + odds) < 0.995)
  mean_x <- function(weight) colSums(x * weight) / sum(weight)
  # The influence of a regression's coefficients on an estimate that has this gradient in them.
  through_regression <- function(weight, gradient) {
    gram <- crossprod(x * weight, x)
    residual <- y - drop(x %*% solve(gram, crossprod(x, weight * y)))
    weight * residual * drop(x %*% solve(gram, gradient))
  }
  pre <- 1 - post
  if (method == "dr") {
    # DRDID has this term, of the comparison units' regression in the base period, with the wrong sign.
    return(2 * through_regression(w * (1 - d) * pre, mean_x(w * d * pre) - mean_x(balancing * pre)))
  }
  # DRDID takes the four regressions and the propensity score as known.
  terms <- 0
  for (sign in c(1, -1)) {
    period <- if (sign == 1) post else pre
    treated <- through_regression(w * d * period, mean_x(w * d) - mean_x(w * d * period))
    comparison <- through_regression(w * (1 - d) * odds * period, mean_x(balancing * period) - mean_x(w * d))
    fitted <- drop(x %*% lm.wfit(x, y, w * (1 - d) * odds * period)$coefficients)
    share <- balancing * period / sum(balancing * period)
    gradient <- crossprod(x, comparison - share * (y - fitted - sum(share * (y - fitted))))
    score <- w * (d - (1 - d) * odds) * drop(x %*% solve(crossprod(x * w * (1 - d) * odds, x), gradient))
    terms <- terms + sign * (treated + comparison + score)
  }
  terms
}

# Inverse probability tilting by Newton's method, from the logit's odds.
tilted_odds <- function(odds, d, x, w) {
  for (step in 1:50) {
    change <- drop(x %*% solve(crossprod(x * w * (1 - d) * odds, x), crossprod(x, w * (d - (1 - d) * odds))))
    odds <- odds * exp(change / max(1, abs(change[d == 0])))
    if (max(abs(change)) < 1e-10) break
  }
  odds
}
