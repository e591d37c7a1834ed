# The units, and averages of cells.
# An estimate is a list of its value, each unit's influence on it, and each unit's weight in averages.

covariates <- as.matrix(data[grep("^x[0-9]+$", names(data))])
xformla <- reformulate(c("1", colnames(covariates)))
periods <- sort(unique(data$period))
units <- data[order(data$id, data$period), ]
units <- units[!duplicated(units$id), ]
if (!options$paired) units$weight <- as.vector(tapply(data$weight, data$id, mean))
units$start <- ifelse(units$cohort == 0, Inf, units$cohort)

key <- function(kind, ...) do.call(paste, c(kind, lapply(list(...), sprintf, fmt = "%.0f")))
by_unit <- function(terms, id) {
  sums <- numeric(nrow(units))
  sums[sort(unique(id))] <- rowsum(terms, id)
  sums
}

values_of <- function(parts) vapply(parts, function(part) part$value, 0)
stacked <- function(parts, field) do.call(cbind, lapply(parts, function(part) part[[field]]))
combine <- function(parts, weights) {
  list(value = sum(weights * values_of(parts)), influence = drop(stacked(parts, "influence") %*% weights))
}

# A mean with weights that are estimated too (Callaway and Sant'Anna 2021, section 4.2).
weighted_mean <- function(parts) {
  weights <- stacked(parts, "weight")
  mean <- combine(parts, colSums(weights) / sum(weights))
  mean$influence <- mean$influence + drop(weights %*% (values_of(parts) - mean$value)) / sum(weights)
  c(mean, list(weight = rowMeans(weights)))
}

plain_mean <- function(parts) combine(parts, rep(1 / length(parts), length(parts)))

# A table of the cells, and of their averages by event time, cohort and period.
with_averages <- function(cells, cohort, time) {
  names(cells) <- key("cell", cohort, time)
  event <- time - cohort
  used <- !names(cells) %in% options$missing
  post <- used & event >= 0
  means_by <- function(kind, value, rows) {
    levels <- sort(unique(value[rows]))
    setNames(lapply(levels, function(level) weighted_mean(cells[rows & value == level])), key(kind, levels))
  }
  events <- if (any(used)) means_by("event", event, used)
  results <- c(cells, events)
  if (any(post)) {
    cohorts <- means_by("cohort", cohort, post)
    calendar <- means_by("calendar", time, post)
    results <- c(results, cohorts, calendar, list(
      "event overall" = plain_mean(events[key("event", unique(event[post]))]),
      "cohort overall" = weighted_mean(cohorts),
      "calendar overall" = plain_mean(calendar),
      "simple overall" = weighted_mean(cells[post])
    ))
  }
  errors <- vapply(results, function(part) sqrt(sum(rowsum(part$influence, units$cluster)^2)), 0)
  data.frame(key = names(results), estimate = values_of(results), std_error = errors)
}
