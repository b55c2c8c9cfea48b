# Freezes R's baselines, comparisons and knots. Run it in this folder: Rscript terms.R
library(splines)
library(jsonlite)
icuSetCollate(locale = "en_US")
data <- data.frame(
  k = rep(0:2, 8), m = rep(c(3, 1, 2, 4), each = 6), a = rep(c("p", "q", "r", "q"), 6),
  x = round(2 + sin(1:24) + (1:24) / 10, 2), y = 1:24
)
terms <- c(
  "relevel(factor(k), ref = 2)", "relevel(factor(k), 1)", "relevel(as.factor(k), 3L)",
  "relevel(factor(k), '2')", "relevel(factor(a), 3)", "relevel(factor(m), 2)",
  "relevel(factor(m, levels = c(4, 3, 2, 1)), 2)", "C(factor(m), contr.treatment(4))",
  "C(factor(m), contr.treatment(n = 4))", "C(factor(k), contr.treatment(3, base = 2))",
  "C(factor(k), contr.treatment(3, 3))", "C(factor(k), contr.treatment(base = 2, n = 3))",
  "C(factor(k), contr.treatment, base = 2)", "C(factor(a), treatment, base = 3)",
  "C(factor(k), base = 2)", "I(a == 'q')", "I(a != 'q') * x", "0 + I(a == 'q')", "x:I(a == 'r')",
  "I(a %in% c('p', 'r')) + x", "I(m %in% c(1, 4))", "x + -1", "a + x + -1",
  "bs(x, df = 5, Boundary.knots = c(2, 4))", "bs(x, df = 4, degree = 2, Boundary.knots = c(0, 3.5))"
)
matrices <- lapply(setNames(terms, terms), function(text) {
  unname(suppressWarnings(model.matrix(as.formula(paste("~", text)), data))[, , drop = FALSE])
})
labels <- list(
  c("Treated", "control"), c("Zea", "avena", "Bromus"), c("Placebo", "Active"), c("b", "a"),
  c("\u00e9t\u00e9", "hiver"), c("5-10", "<5", ">10"), c("Low", "_none"), c("B1", "a2", "A3")
)
sorted <- lapply(labels, function(each) levels(factor(each)))
write_json(
  list(data = data, matrices = matrices, sorted = sorted), "terms.json",
  dataframe = "columns", digits = I(12)
)
