# Freezes R's model matrices. Run it in this folder: Rscript model_matrices.R
library(splines)
library(jsonlite)
data <- data.frame(
  a = rep(c("p", "q", "r"), 8), b = rep(c("u", "v"), each = 3, times = 4),
  n = rep(c(10, 2, 30, 4), each = 6), x = round(2 + sin(1:24) + (1:24) / 10, 2),
  z = round(cos(2 * 1:24), 2), y = 1:24
)
new <- data.frame(a = "r", b = c("v", "u"), n = 30, x = c(2.5, 9), z = c(0.1, -0.4))
terms <- c(
  "a * b", "a * x", "a * b * x", "a + b - 1", "0 + a:b", "a / x", "a / b", "x:a + b",
  "(a + b + x)^2", "a * b - a:b", "factor(n) + z", "as.factor(n):x", "x + I(x^2) + log10(x)",
  "ifelse(z > 0, x, pi) + pmin(x, 3) + pmax(z, 0) + pnorm(z)", "scale(x) * b",
  "scale(log(x), scale = FALSE)", "poly(x, 3)", "poly(x, 2, raw = TRUE) * b", "bs(x, df = 5)",
  "bs(x, knots = c(3, 3.5), degree = 2)", "relevel(factor(a), ref = 'q') + z",
  "factor(a, levels = c('r', 'p', 'q'))", "ns(x, knots = c(3, 3.5))"
)
matrices <- lapply(setNames(terms, terms), function(text) {
  frame <- model.frame(as.formula(paste("~", text)), data)
  form <- terms(frame)
  # The old rows follow the new only to supply every level; `form` holds the learnt transforms.
  ahead <- suppressWarnings(model.frame(form, rbind(new, data[names(new)])))
  list(fitted = unname(model.matrix(form, frame)[, ]), new = unname(model.matrix(form, ahead)[1:2, ]))
})
write_json(
  list(data = data, new = new, matrices = matrices), "model_matrices.json",
  dataframe = "columns", digits = I(12)
)
