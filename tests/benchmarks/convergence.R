# R's side of convergence.py: does each fit end without an error?
# Self-starting models start themselves. Hand-written curves cannot, so they get the true values.
suppressMessages({library(nlme); library(quantreg)})
paths <- commandArgs(trailingOnly = TRUE)
sets <- jsonlite::fromJSON(paths[1], simplifyDataFrame = FALSE)

works <- function(fit) {
  # nlme's inner loop can spin for ever; the limit takes effect whenever it returns to R.
  setTimeLimit(elapsed = 20, transient = TRUE)
  on.exit(setTimeLimit())
  !inherits(try(suppressWarnings(fit), silent = TRUE), "try-error")
}

rows <- lapply(seq_along(sets), function(k) {
  set <- sets[[k]]
  data <- as.data.frame(set$data)
  model <- as.formula(set$formula)
  start <- unlist(set$start)
  mixed <- works({
    first <- if (is.null(start)) getInitial(model, data) else start
    do.call(nlme, list(model, data, fixed = as.formula(set$fixed), groups = ~id,
                       random = pdDiag(as.formula(set$random)), start = unlist(first)))
  })
  taus <- c(0.1, 0.5, 0.9)
  pooled <- sapply(taus, function(tau) works(
    if (is.null(start)) nlrq(model, data, tau = tau)
    else nlrq(model, data, start = as.list(start), tau = tau)
  ))
  data.frame(set = k, tau = taus, R_nlme = mixed, R_nlrq = pooled)
})
write.csv(do.call(rbind, rows), paths[2], row.names = FALSE)
