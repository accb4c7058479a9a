# Writes chains.csv and reference.csv. Run `Rscript make_reference.R` in this folder, with coda installed.
library(coda)
set.seed(1)
n <- 1503
autoregression <- function(...) as.numeric(arima.sim(list(...), n))
chains <- round(cbind(
  white = rnorm(n),
  slow = autoregression(ar = 0.9),
  ringing = autoregression(ar = c(0.5, -0.6), ma = 0.7),
  transient = rnorm(n) + 2 * exp(-seq_len(n) / 100),
  sticky = rexp(n)[cumsum(runif(n) < 0.3) + 1],
  drifting = rnorm(n) + seq_len(n) / n
), 2)
write.csv(chains, "chains.csv", row.names = FALSE)

describe <- function(name, draws) {
  chain <- mcmc(chains[seq_len(draws), name])
  thirds <- mcmc.list(lapply(split(as.numeric(chain), rep(1:3, each = draws / 3)), mcmc))
  stationarity <- heidel.diag(chain)
  run <- raftery.diag(chain, r = 0.01)$resmatrix
  data.frame(
    name, draws,
    lag_3 = autocorr(chain, 3)[1], ess = effectiveSize(chain)[[1]],
    gelman_rubin = gelman.diag(thirds, autoburnin = FALSE)$psrf[1], geweke = geweke.diag(chain)$z[[1]],
    passed = stationarity[1], start = stationarity[2], p_value = stationarity[3],
    burn_in = run[1], total = run[2], if_independent = run[3]
  )
}
cases <- expand.grid(name = colnames(chains), draws = c(1200, n), stringsAsFactors = FALSE)
write.csv(do.call(rbind, Map(describe, cases$name, cases$draws)), "reference.csv", row.names = FALSE)
