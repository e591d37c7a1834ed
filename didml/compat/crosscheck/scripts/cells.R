# Every cell from DRDID's two-period estimators.

rows_in <- split(seq_len(nrow(data)), match(data$period, periods))

attempt <- function(code) tryCatch(code, error = function(error) {
  warning(conditionMessage(error), call. = FALSE)
  NULL
})

# Each unit's row in a period, or NA.
rows_of <- function(ids, period) {
  rows <- rows_in[[match(period, periods)]]
  rows[match(ids, data$id[rows])]
}

present <- function(ids, time, base) {
  seen <- (!is.na(rows_of(ids, time))) + (!is.na(rows_of(ids, base)))
  ids[seen > options$paired]
}

# The intercept, and the covariates that are not collinear with it, with `others` or with each other.
design <- function(rows, others = NULL) {
  x <- covariates[rows, , drop = FALSE]
  decomposition <- qr(cbind(1, others, x))
  kept <- decomposition$pivot[seq_len(decomposition$rank)] - 1 - !is.null(others)
  cbind(1, x[, kept[kept > 0], drop = FALSE])
}

two_by_two <- function(treated, others, time, base, exact) {
  ids <- present(c(treated, others), time, base)
  now <- rows_of(ids, time)
  before <- rows_of(ids, base)
  rows <- if (!options$paired) na.omit(c(now, before)) else if (time < base) now else before
  d <- as.numeric(data$id[rows] %in% treated)
  w <- data$weight[rows] / mean(data$weight[rows])
  post <- if (!options$paired) as.numeric(data$period[rows] == time)
  if (length(unique(paste(d, post))) < 4 - 2 * options$paired) return(NULL)
  x <- design(rows, post)
  if (options$paired) {
    estimator <- switch(options$method, dr = DRDID::drdid_panel, dr_imp = DRDID::drdid_imp_panel,
                        ipw = DRDID::std_ipw_did_panel, reg = DRDID::reg_did_panel)
    fit <- estimator(data$y[now], data$y[before], d, x, i.weights = w, inffunc = TRUE)
  } else {
    estimator <- switch(options$method, dr = DRDID::drdid_rc, dr_imp = DRDID::drdid_imp_rc,
                        ipw = DRDID::std_ipw_did_rc, reg = DRDID::reg_did_rc)
    fit <- estimator(data$y[rows], post, d, x, i.weights = w, inffunc = TRUE)
  }
  terms <- as.vector(fit$att.inf.func) / length(rows)
  if (exact && !options$paired) terms <- terms + correction(options$method, data$y[rows], post, d, x, w)
  if (is.finite(fit$ATT)) list(value = fit$ATT, influence = by_unit(terms, data$id[rows]))
}

# Three comparisons for each comparison cohort, and the cohorts combined with minimum variance.
triple <- function(cohort, comparison, time, base, exact) {
  group <- function(start, eligible) present(which(units$start == start & units$eligible == eligible), time, base)
  against <- function(start, eligible) attempt(two_by_two(group(cohort, 1), group(start, eligible), time, base, exact))
  sizes <- vapply(comparison, function(start) min(length(group(start, 0)), length(group(start, 1))), 0)
  own <- against(cohort, 0)
  each <- lapply(comparison[sizes >= 3 | max(sizes) < 3], function(start) {
    parts <- list(own, against(start, 1), against(start, 0))
    if (all(lengths(parts) > 0)) combine(parts, c(1, 1, -1))
  })
  each <- each[lengths(each) > 0]
  if (!length(each)) return(NULL)
  weights <- solve(crossprod(stacked(each, "influence")), rep(1, length(each)))
  combine(each, weights / sum(weights))
}

base_period <- function(cohort, time) {
  if (options$base == "varying" && time < cohort) return(max(periods[periods < time]))
  max(periods[periods + options$anticipation < cohort])
}

one_cell <- function(cohort, time, exact) {
  base <- base_period(cohort, time)
  untreated_until <- if (options$control == "never") .Machine$double.xmax else max(time, base) + options$anticipation
  comparison <- setdiff(units$start[units$start > untreated_until], cohort)
  treated <- which(units$start == cohort & units$eligible == 1)
  cell <- if (time == base) {
    list(value = 0, influence = numeric(nrow(units)))
  } else if (options$triple) {
    attempt(triple(cohort, comparison, time, base, exact))
  } else {
    attempt(two_by_two(treated, which(units$start %in% comparison), time, base, exact))
  }
  if (is.null(cell)) cell <- list(value = NA_real_, influence = rep(NA_real_, nrow(units)))
  if (options$paired) treated <- present(treated, time, base)
  c(cell, list(weight = units$weight * (units$id %in% treated)))
}

grid <- expand.grid(time = if (options$base == "varying") periods[-1] else periods, cohort = sort(setdiff(units$cohort, 0)))

# With `exact`, the influence functions of cross-sections are corrected.
cell_by_cell <- function(exact) with_averages(Map(one_cell, grid$cohort, grid$time, exact), grid$cohort, grid$time)

# The rows of a result of aggte or agg_ddd.
aggregate_rows <- function(kind, result) {
  if (is.null(result)) return(NULL)
  data.frame(key = c(if (length(result$egt)) key(kind, result$egt), paste(kind, "overall")),
             estimate = c(result$att.egt, result$overall.att), std_error = c(result$se.egt, result$overall.se))
}

# `r` is the package's own answer, or DRDID's where it has none. `adjusted` follows didml's definitions.
answer <- function(package) {
  own <- if (options$use_package) attempt(package())
  adjusted <- cell_by_cell(exact = TRUE)
  if (!is.null(own)) return(list(package = own, adjusted = adjusted))
  list(drdid = if (options$paired) adjusted else cell_by_cell(exact = FALSE), adjusted = adjusted)
}
