# Imputation, Sun and Abraham and extended TWFE, as regressions in fixest.
event <- ifelse(data$cohort > 0, data$period - data$cohort, -Inf)
data$cell <- match(key("cell", data$cohort, data$period), options$cells, 0)
in_cell <- data$cell
data$cell[data$cell %in% options$references] <- 0
data$group <- if (options$by_unit) data$id else data$cohort
effects <- paste(c("group", "period", options$effects), collapse = " + ")
formula_of <- function(terms, effects) as.formula(paste("y ~", paste(c(1, terms), collapse = " + "), "|", effects))
least_squares <- function(terms, rows) {
  fixest::feols(formula_of(terms, effects), data[rows, ], weights = ~weight, fixef.rm = "none", fixef.tol = 1e-10)
}

imputation <- function() {
  untreated <- event < -options$anticipation
  model <- least_squares(colnames(covariates), untreated)
  residual <- data$y - predict(model, data)
  # Gardner's standard errors need each untreated row's weight in the imputed mean.
  factors <- lapply(c("group", "period", options$effects), function(term) {
    names <- strsplit(term, "[][]")[[1]]
    levels <- Matrix::t(Matrix::fac2sparse(data[[names[1]]]))
    if (length(names) > 1) cbind(levels, levels * data[[names[2]]]) else levels
  })
  x <- do.call(cbind, c(factors, list(covariates)))
  gram <- Matrix::crossprod(x * sqrt(data$weight * untreated))
  ridge <- Matrix::Cholesky(gram, Imult = 1e-9)
  function(rows) {
    rows <- rows & !untreated & data$averaged == 1
    share <- data$weight * rows / sum(data$weight * rows)
    value <- sum((share * residual)[rows])
    target <- Matrix::crossprod(x, share)
    solved <- 0 * target
    for (round in 1:5) solved <- solved + Matrix::solve(ridge, target - gram %*% solved)
    terms <- ifelse(untreated, -as.vector(x %*% solved) * data$weight * residual, 0)
    list(value = value, terms = terms + ifelse(rows, share * (residual - value), 0))
  }
}

sun_abraham <- function() {
  model <- least_squares(c("fixest::i(cell, ref = 0)", colnames(covariates)), TRUE)
  influence <- model$scores %*% solve(model$hessian)
  function(rows) {
    at <- match(paste0("cell::", data$cell[rows][1]), sub(".*(cell::)", "\\1", names(coef(model))))
    list(value = unname(coef(model)[at]), terms = influence[, at])
  }
}

etwfe <- function() {
  slopes <- cbind(1, covariates)
  times_slopes <- function(values, levels) {
    do.call(cbind, lapply(levels, function(level) slopes * (values == level)))
  }
  shared <- cbind(times_slopes(data$cohort, unique(data$cohort)), times_slopes(data$period, periods[-1]))
  x <- cbind(shared, times_slopes(data$cell, setdiff(data$cell, 0)))
  colnames(x) <- seq_len(ncol(x))
  family <- switch(options$family, gaussian = gaussian(), poisson = quasipoisson(), logit = quasibinomial())
  model <- fixest::feglm.fit(data$y, x, family = family, weights = data$weight, offset = data$offset,
                             glm.tol = 1e-12, glm.iter = 100)
  treated <- x[, names(coef(model)), drop = FALSE]
  untreated <- treated
  untreated[, as.numeric(colnames(treated)) > ncol(shared)] <- 0
  index <- function(x) data$offset + drop(x %*% coef(model))
  scale <- if (options$on_link) gaussian() else family
  effect <- scale$linkinv(index(treated)) - scale$linkinv(index(untreated))
  gradient <- treated * scale$mu.eta(index(treated)) - untreated * scale$mu.eta(index(untreated))
  information <- crossprod(treated * sqrt(data$weight * family$mu.eta(index(treated))))
  influence <- (treated * data$weight * (data$y - family$linkinv(index(treated)))) %*% solve(information)
  function(rows) {
    share <- data$weight * rows / sum(data$weight * rows)
    value <- sum(share * effect)
    list(value = value, terms = drop(influence %*% colSums(gradient * share)) + share * (effect - value))
  }
}

estimate_in <- switch(options$estimator, imputation = imputation, sun_abraham = sun_abraham, etwfe = etwfe)()
cells <- lapply(seq_along(options$cells), function(at) {
  rows <- in_cell == at
  cell <- list(value = NA_real_, terms = numeric(nrow(data)))
  if (at %in% options$references) cell$value <- 0
  if (!at %in% options$references && !options$cells[at] %in% options$missing) cell <- estimate_in(rows)
  list(value = cell$value, influence = by_unit(cell$terms, data$id),
       weight = by_unit(data$weight * rows * data$averaged, data$id))
})
list(fixest = with_averages(cells, options$cohorts, options$times))
