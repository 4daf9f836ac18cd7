# Writes posterior_values.txt, which test_convergence.py compares with:
#     Rscript posterior_values.R > posterior_values.txt
# The stored values are from posterior 1.4.0 on R 4.2.2. The draws come from the Park-Miller
# generator, whose arithmetic is exact in both languages.
library(posterior)
made <- function(chains, n, r) {
  state <- 1; x <- matrix(0, n, chains)
  for (k in 1:chains) { last <- 0; for (i in 1:n) {
    state <- (state * 16807) %% 2147483647
    x[i, k] <- last <- r * last + state / 2147483647 - 0.5 } }
  x }
cases <- list(sticky = made(4, 500, 0.9), alternating = made(2, 301, -0.4),
  apart = sweep(made(3, 200, 0.5), 2, c(1, 1, 3), "*") + rep(c(0, 0.3, 0), each = 200),
  skewed = exp(4 * made(4, 250, 0.6)), tied = floor(4 * made(4, 250, 0.7)))
p <- c(0.01, 0.1, 0.3)
figures <- function(x) c(rhat_rank = rhat(x), rhat_raw = rhat_basic(x, split = FALSE),
  ess_bulk = ess_bulk(x), ess_tail = ess_tail(x), ess_mean = ess_mean(x),
  # This version's ess_sd takes absolute deviations. Ours, like ArviZ's, takes their squares.
  ess_sd = ess_mean((x - mean(x))^2),
  ess_median = ess_median(x), mcse_mean = mcse_mean(x), mcse_sd = mcse_sd(x),
  mcse_median = mcse_median(x),
  setNames(ess_quantile(x, p), sprintf("ess_quantile%02.0f", 100 * p)),
  setNames(mcse_quantile(x, p), sprintf("mcse_quantile%02.0f", 100 * p)))
write.table(signif(sapply(cases, figures), 10), quote = FALSE)
