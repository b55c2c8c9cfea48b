# Pooled tail fits whose check loss has several minima side by side, and quantreg's loss on each.
# Run in this folder: Rscript tails.R
suppressMessages(library(quantreg))
set.seed(1)
x <- rep(c(0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12), 7)
sets <- lapply(1:120, function(k) {
  fast <- rep(3 + rnorm(7, 0, 0.4), each = 12)
  data.frame(x, y = round(fast * exp(-2.2 * x) + 0.8 * exp(-0.22 * x) + rnorm(84, 0, 0.15), 3))
})
rows <- NULL
# The 32nd set is one in which a descent from the median ends at the higher minimum.
for (k in 32) for (tau in c(0.1, 0.9)) {
  start <- list(a = 3, b = 0.8, c = 0.8, d = -1.5)
  r <- resid(nlrq(y ~ SSbiexp(x, a, b, c, d), sets[[k]], start = start, tau = tau))
  rows <- rbind(rows, cbind(set = k, tau, loss = sum(r * (tau - (r < 0))), sets[[k]]))
}
write.csv(rows, "tails.csv", row.names = FALSE)
