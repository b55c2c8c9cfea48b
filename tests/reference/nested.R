# Writes nested.csv, a simulated trial, and nested.json, nlme's fits of it. Run it in this folder.
library(nlme)
set.seed(1)
d <- expand.grid(x = c(2, 5, 8, 11, 14, 17, 20), Plot = 1:3, Block = 1:10)
d <- d[-c(3, 20:28, 50, 141), ]
cell <- as.integer(factor(paste(d$Block, d$Plot)))
asym <- 100 + rnorm(10, 0, 9)[d$Block] + rnorm(30, 0, 6)[cell]
xmid <- 10 + rnorm(10, 0, 0.6)[d$Block] + rnorm(30, 0, 0.8)[cell]
d$y <- round(asym / (1 + exp((xmid - d$x) / 3)) + rnorm(nrow(d), 0, 2), 2)
write.csv(d, "nested.csv", row.names = FALSE)

curve <- function(random) {
  nlme(y ~ SSlogis(x, Asym, xmid, scal), d, fixed = Asym + xmid + scal ~ 1, random = random,
       start = c(100, 10, 3))
}
fits <- list(
  both = curve(list(Block = pdDiag(Asym + xmid ~ 1), Plot = pdDiag(Asym + xmid ~ 1))),
  full = curve(Asym + xmid ~ 1 | Block / Plot),
  own = curve(list(Block = Asym ~ 1, Plot = xmid ~ 1))
)
numbers <- function(x) paste0("[", paste(format(x, digits = 10), collapse = ", "), "]")
entry <- function(fit) {
  variances <- lapply(pdMatrix(fit$modelStruct$reStruct), function(m) diag(m) * fit$sigma^2)
  sprintf(
    '{"llf": %.6f, "scale": %.8f, "params": %s, "se": %s, "Block": %s, "Plot": %s, "block_effects": %s}',
    logLik(fit), fit$sigma, numbers(fixef(fit)), numbers(summary(fit)$tTable[, 2]),
    numbers(variances$Block), numbers(variances$Plot), numbers(ranef(fit)$Block[, 1])
  )
}
writeLines(c("{", paste0('"', names(fits), '": ', sapply(fits, entry), collapse = ",\n"), "}"), "nested.json")
