# The first set of effects is swept out by weighted group means, which spares lm a column for each unit.
first <- if (options$by_unit) data$id else paste(data$cohort, data$eligible)
first <- match(first, unique(first))
sweep_out <- function(x) {
  x <- as.matrix(x)
  left <- x - (rowsum(x * data$weight, first) / drop(rowsum(data$weight, first)))[first, , drop = FALSE]
  left[, colSums(left^2) <= 1e-20 * colSums(x^2)] <- 0
  left
}
dummies <- function(values, levels = unique(values)) outer(values, levels, "==") + 0
effects <- if (options$triple) {
  cbind(dummies(paste(data$cohort, data$period)), dummies(paste(data$eligible, data$period)))
} else {
  dummies(data$period)
}

event <- ifelse(data$cohort > 0 & data$eligible == 1, data$period - data$cohort, -Inf)
if (!options$event_study) event <- ifelse(event < -options$anticipation, -Inf, pmin(event, 0))
events <- sort(setdiff(event, c(-Inf, options$reference)), decreasing = TRUE)
x <- sweep_out(cbind(effects, dummies(event, events), as.matrix(data[grep("^x[0-9]+$", names(data))])))
colnames(x) <- seq_len(ncol(x))
y <- drop(sweep_out(data$y))

model <- lm(y ~ 0 + x, weights = data$weight)
covariance <- sandwich::vcovCL(model, cluster = data$cluster, type = "HC0", cadjust = FALSE)

mean_of <- function(key, chosen) {
  terms <- paste0("x", ncol(effects) + which(chosen))
  known <- length(terms) && all(terms %in% rownames(covariance))
  data.frame(key = key, estimate = mean(coef(model)[terms]),
             std_error = if (known) sqrt(mean(covariance[terms, terms])) else NA)
}
rows <- lapply(events, function(level) mean_of(sprintf("event %.0f", level), events == level))
zeros <- lapply(options$reference, function(level) {
  data.frame(key = sprintf("event %.0f", level), estimate = 0, std_error = 0)
})
list(lm = do.call(rbind, c(rows, zeros, list(mean_of("overall", events >= 0 & !events %in% options$missing)))))
