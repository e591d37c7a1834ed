# Runs code on `data` and `options` without printing, and leaves the session's random numbers as they were.
function(code, data, options, packages) {
  # Without a time zone, loading some packages starts a system command that prints.
  if (!nzchar(Sys.getenv("TZ"))) {
    Sys.setenv(TZ = "UTC")
    on.exit(Sys.unsetenv("TZ"), add = TRUE)
  }
  seed <- globalenv()$.Random.seed
  on.exit(if (!is.null(seed)) assign(".Random.seed", seed, globalenv()), add = TRUE)
  said <- character()
  run <- function() {
    absent <- packages[!vapply(packages, requireNamespace, TRUE, quietly = TRUE)]
    if (length(absent)) return(list(absent = absent))
    said <<- character()
    versions <- c(R = format(getRversion()), vapply(packages, function(name) format(utils::packageVersion(name)), ""))
    # The scope skips the global environment, whose names could mask the functions that the code calls.
    scope <- list2env(list(data = as.data.frame(data), options = options), parent = parent.env(globalenv()))
    list(tables = eval(parse(text = code), scope), versions = as.list(versions))
  }
  utils::capture.output(result <- withCallingHandlers(
    tryCatch(run(), error = function(error) list(error = conditionMessage(error))),
    warning = function(warning) {
      said <<- union(said, conditionMessage(warning))
      invokeRestart("muffleWarning")
    },
    message = function(message) invokeRestart("muffleMessage")
  ))
  c(result, list(warnings = said))
}
