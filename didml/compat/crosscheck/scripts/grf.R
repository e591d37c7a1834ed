# Each cell is a causal forest on one row per unit, in place of DRDID's estimator.
own_errors <- c()
catts <- list()

# grf's own means to didml's refinement: remove the comparison units' trend, screen, and correct linearly.
refined <- function(x, y, d, grow) {
  trend <- grf::ll_regression_forest(x[d == 0, , drop = FALSE], y[d == 0], num.trees = 500, seed = options$seed)
  y[d == 0] <- y[d == 0] - predict(trend, ll.lambda = 0.01)$predictions
  y[d == 1] <- y[d == 1] - predict(trend, x[d == 1, , drop = FALSE], ll.lambda = 0.01)$predictions
  first <- grow(x, y)
  importance <- drop(grf::variable_importance(first))
  kept <- which(importance >= max(importance) / 8)
  forest <- grow(x[, kept, drop = FALSE], y, weights = NULL, Y.hat = first$Y.hat, W.hat = first$W.hat)
  predict(forest, linear.correction.variables = head(order(-importance[kept]), 5),
          ll.lambda = 0.1, estimate.variance = TRUE)
}

two_by_two <- function(treated, others, time, base, exact) {
  ids <- present(c(treated, others), time, base)
  d <- as.numeric(ids %in% treated)
  if (length(unique(d)) < 2) return(NULL)
  cohort <- units$cohort[treated[1]]
  before <- if (time >= cohort && options$forest != "dcf") periods[periods <= base] else base
  history <- vapply(before, function(period) data$y[rows_of(ids, period)], numeric(length(ids)))
  y <- data$y[rows_of(ids, time)] - rowMeans(history[, !is.na(colSums(history)), drop = FALSE])
  rows <- rows_of(ids, min(time, base))
  w <- data$weight[rows]
  x <- if (ncol(covariates)) covariates[rows, , drop = FALSE] else matrix(0, length(rows))
  grow <- function(x, y, weights = if (options$weighted) w, ...) {
    grf::causal_forest(x, y, d, num.trees = options$trees, min.node.size = options$min_leaf, seed = options$seed,
                       sample.weights = weights, clusters = if (options$clustered) data$cluster[rows], ...)
  }
  centred <- grow(x, y)
  att <- grf::average_treatment_effect(centred, target.sample = "treated")
  cell <- key("cell", cohort, time)
  own_errors[cell] <<- att[["std.err"]]
  if (cell %in% options$with_catts) {
    each <- if (options$local_linear) {
      refined(x, y, d, grow)
    } else if (options$forest == "dcf") {
      predict(centred, estimate.variance = TRUE)
    } else {
      predict(grow(x, y, Y.hat = weighted.mean(y, w), W.hat = weighted.mean(d, w)), estimate.variance = TRUE)
    }
    each <- each[d == 1, ]
    catts[[cell]] <<- data.frame(key = cell, id = ids[d == 1], estimate = each$predictions,
                                 std_error = sqrt(each$variance.estimates))
  }
  # grf does not aggregate over cells, so this is the influence function of its estimate, from its nuisances.
  residual <- y - (centred$Y.hat - centred$W.hat * drop(centred$predictions)) - d * att[["estimate"]]
  balancing <- w * ifelse(d == 1, 0, centred$W.hat / (1 - centred$W.hat))
  influence <- numeric(nrow(units))
  influence[ids] <- (w * d / sum(w * d) - balancing / sum(balancing)) * residual
  list(value = att[["estimate"]], influence = influence)
}

effects <- cell_by_cell(exact = FALSE)
effects$std_error[match(names(own_errors), effects$key)] <- own_errors
list(effects = effects, catts = do.call(rbind, catts))
