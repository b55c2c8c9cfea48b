# Writes serial.json, nlme's fits with correlated errors. Run it in this folder.
library(nlme)
ovary <- function(correlation) {
  lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, random = ~ 1 | Mare,
      correlation = correlation, method = "ML")
}
plots <- read.csv("nested.csv")
plots$visit <- (plots$x + 1) / 3
fits <- list(
  "ovary, corAR1" = ovary(corAR1()),
  "ovary, corCAR1" = ovary(corCAR1(form = ~Time)),
  "ovary, corExp" = ovary(corExp(form = ~Time)),
  "ovary, nugget" = ovary(corExp(form = ~Time, nugget = TRUE)),
  "soybean" = nlme(weight ~ SSlogis(Time, Asym, xmid, scal), Soybean,
                   fixed = Asym + xmid + scal ~ 1, random = Asym ~ 1 | Plot, start = c(19, 55, 8),
                   weights = varPower(), correlation = corCAR1(0.8, form = ~Time)),
  "nested" = nlme(y ~ SSlogis(x, Asym, xmid, scal), plots, fixed = Asym + xmid + scal ~ 1,
                  random = list(Block = pdDiag(Asym + xmid ~ 1), Plot = pdDiag(Asym + xmid ~ 1)),
                  start = c(100, 10, 3), correlation = corAR1(form = ~visit))
)
numbers <- function(x) paste0("[", paste(format(x, digits = 10), collapse = ", "), "]")
entry <- function(fit) {
  sprintf('{"llf": %.6f, "scale": %.8f, "params": %s, "se": %s, "correlation": %s}',
          logLik(fit), fit$sigma, numbers(fixef(fit)), numbers(summary(fit)$tTable[, 2]),
          numbers(coef(fit$modelStruct$corStruct, unconstrained = FALSE)))
}
writeLines(c("{", paste0('"', names(fits), '": ', sapply(fits, entry), collapse = ",\n"), "}"), "serial.json")
