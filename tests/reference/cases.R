# Writes R's nls, nlrq and nlme results into cases.json. Run it in this folder.
suppressMessages({library(nlme); library(quantreg)})
cases <- jsonlite::read_json("cases.json")
sets <- c(indometh = "Indometh", soybean = "Soybean", orange = "Orange", theoph = "Theoph",
          loblolly = "Loblolly", co2 = "CO2")

for (name in names(cases)) {
  case <- cases[[name]]
  data <- as.data.frame(get(sets[[name]]))
  model <- as.formula(case$formula)
  by_hand <- as.formula(paste(model[[2]], "~", case$expr))
  ones <- function(names) as.formula(paste(paste(names, collapse = " + "), "~ 1"))

  pooled <- nls(model, data)
  case$nls <- list(params = as.list(coef(pooled)), rss = deviance(pooled))
  case$nlrq <- lapply(c(0.1, 0.5, 0.9), function(tau) {
    fit <- nlrq(by_hand, data, start = as.list(coef(pooled)), tau = tau)
    r <- residuals(fit)
    list(tau = tau, params = as.list(coef(fit)), check_loss = sum(r * (tau - (r < 0))))
  })
  mixed <- do.call(nlme, list(model, data, fixed = ones(case$params), start = coef(pooled),
                              random = pdDiag(ones(case$random)),
                              groups = as.formula(paste("~", case$group))))
  variances <- diag(as.matrix(mixed$modelStruct$reStruct[[1]])) * mixed$sigma^2
  case$nlme <- list(params = as.list(fixef(mixed)), sigma = mixed$sigma,
                    loglik = as.numeric(logLik(mixed)), variances = as.list(variances))
  cases[[name]] <- case
}
jsonlite::write_json(cases, "cases.json", auto_unbox = TRUE, digits = 8, pretty = TRUE, null = "null")
