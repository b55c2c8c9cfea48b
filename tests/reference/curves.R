# Writes curves.json: R's own values of its self-starting models and of other expressions.
# Run from this folder: Rscript curves.R
set.seed(1)
n <- 8
data <- list(
  x = c(0, sort(round(runif(n - 1, 0.1, 6), 2))),
  a = round(runif(n, 1, 5), 3), b = round(runif(n, 0.2, 0.9), 3),
  c = round(runif(n, -1.5, 1.5), 3), d = round(runif(n, 0.5, 2), 3)
)
texts <- c(
  "SSasymp(x, a, b, c)", "SSasympOff(x, a, c, b)", "SSasympOrig(x, a, c)",
  "SSbiexp(x, a, b, d, c)", "SSfol(a, x, c, b, d)", "SSfpl(x, b, a, d, c)",
  "SSgompertz(x, a, d, b)", "SSlogis(x, a, d, c)", "SSmicmen(x, a, b)",
  "SSweibull(x, a, b, c, d)", "SSlogis(scal = c, x, xmid = d, a)",
  "log(1 + SSmicmen(x + 1, exp(a), 2))",
  "-a^2", "a^-b*c", "2^b^d", "a - b - c", "a/b/d", "a/b*d", "-c %% b*a", "a %/% b", "a**b",
  "- -a + +b", "a*-b", "1e-2*a + .5 + 2. + 3L", "pi*I(x^2)", "c^3 + a^-2 + x^0.5 + a^-0.5 + d^1.5",
  "(a + 1 > d*2) + (x <= 0) + 2*(x == 0) + 4*(x != 0) + (c >= 0) + (c < -1)",
  "!x > 2 & c < 0 | a > 4", "TRUE*a + FALSE", "ifelse(c > 0, log(c), a*c)",
  "ifelse(log(c) > 0, 1, 2)", "c > 0 & log(c) > -1", "c < 0 | log(c) > -1",
  "pmin(a, x, 3) + pmax(c, 0)", "pnorm(c)", "pnorm(x, a, sd = d)", "dnorm(x, a, d)",
  "qnorm(b, a, d)", "plogis(c)", "plogis(x, a, d)", "qlogis(b, a, d)",
  "log(a, 2) + log(base = a, x = d)", "log10(a) + log2(b) + log1p(d) + expm1(c) + sqrt(a)",
  "abs(c) + sign(c) + floor(a) + ceiling(d)", "sin(a) + cos(b) + tan(b*c)",
  "asin(b) + 2*acos(b) + atan(c)", "sinh(a) + cosh(b) + tanh(c) + asinh(d)",
  "gamma(a) + lgamma(d)", "exp(c*x)/(1 + exp(c*x))", "a*x^d/(b^d + x^d)"
)
values <- lapply(texts, function(text) suppressWarnings(as.numeric(eval(str2lang(text), data))))
jsonlite::write_json(
  list(R = R.version.string, data = data, values = setNames(values, texts)),
  "curves.json", digits = I(17), na = "null", pretty = TRUE, auto_unbox = TRUE
)
