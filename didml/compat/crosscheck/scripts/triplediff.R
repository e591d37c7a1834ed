answer(function() {
  fit <- triplediff::ddd(
    yname = "y", tname = "period", idname = if (options$panel) "id", gname = "cohort", pname = "eligible",
    xformla = xformla, data = data, control_group = paste0(options$control, "treated"), base_period = options$base,
    est_method = options$method, panel = options$panel, allow_unbalanced_panel = options$panel && !options$paired,
    weightsname = if (options$weighted) "weight", cluster = if (options$clustered) "cluster"
  )
  if (is.null(fit$groups)) {
    # Two periods give one cell, which is also every aggregate.
    cohort <- max(units$cohort)
    keys <- c(key("cell", cohort, periods[2]), key("event", periods[2] - cohort), key("cohort", cohort),
              key("calendar", periods[2]), paste(c("event", "cohort", "calendar", "simple"), "overall"))
    return(data.frame(key = keys, estimate = fit$ATT, std_error = fit$se))
  }
  types <- c(event = "eventstudy", cohort = "group", calendar = "calendar", simple = "simple")
  aggregates <- lapply(names(types), function(kind) {
    aggregate_rows(kind, attempt(triplediff::agg_ddd(fit, type = types[[kind]], na.rm = TRUE))$aggte_ddd)
  })
  rbind(data.frame(key = key("cell", fit$groups, fit$periods), estimate = fit$ATT, std_error = fit$se),
        do.call(rbind, aggregates))
})
