# A machine-learning fit's cells from its own scores, beside the linear doubly robust ones.
scores <- split(as.data.frame(options$scores), options$scores$cell)
from_scores <- function(cohort, time) {
  rows <- scores[[as.character(match(key("cell", cohort, time), options$cells))]]
  base <- base_period(cohort, time)
  treated <- which(units$start == cohort & units$eligible == 1)
  if (options$paired) treated <- present(treated, time, base)
  cell <- list(value = if (time == base) 0 else NA_real_, influence = numeric(nrow(units)),
               weight = units$weight * (units$id %in% treated))
  if (is.null(rows)) return(cell)
  mass <- sum(rows$weight * rows$treated)
  cell$value <- sum(rows$weight * rows$residual) / mass
  cell$influence <- by_unit(rows$weight * (rows$residual - rows$treated * cell$value) / mass, rows$id)
  cell
}
linear <- Map(one_cell, grid$cohort, grid$time, exact = TRUE)
list(scores = with_averages(Map(from_scores, grid$cohort, grid$time), grid$cohort, grid$time),
     linear = with_averages(linear, grid$cohort, grid$time))
