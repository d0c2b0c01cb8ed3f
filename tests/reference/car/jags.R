# Posteriors by JAGS on a simulated 4 x 4 rook grid in 4 periods. Run in this folder:
#   Rscript jags.R
# It writes grid_panel.csv, grid_rook.csv and jags.json. The fields are written in the
# eigenvectors of the map, so nothing here shares the package's sparse algebra.
suppressMessages({library(rjags); library(jsonlite)})
set.seed(1)
N <- 16; periods <- 4; n <- N * periods
W <- 1 * (as.matrix(dist(expand.grid(1:4, 1:4))) == 1)
d <- rowSums(W)
proper <- eigen(W / sqrt(outer(d, d)), symmetric = TRUE)
laplacian <- eigen(diag(d) - W, symmetric = TRUE)
B <- laplacian$vectors[, -N] %*% diag(laplacian$values[-N]^-0.5)
B <- B / sqrt(exp(mean(log(rowSums(B^2)))))

data <- data.frame(id = 1:N, year = rep(2000 + 1:periods, each = N), x = round(rnorm(n), 3),
                   expected = round(runif(n, 2, 8), 2))
constant <- 0.5 * (B %*% rnorm(N - 1) + 0.6 * rnorm(N))[data$id]
field <- c(t(chol(kronecker(0.6^abs(outer(1:periods, 1:periods, "-")),
                            solve(diag(d) - 0.7 * W)))) %*% rnorm(n))
data$overdispersed <- rnbinom(n, 4, mu = data$expected * exp(0.3 * data$x + constant))
data$level <- round(1 + 0.3 * data$x + constant + 0.5 * rnorm(n), 3)
data$count <- rpois(n, data$expected * exp(0.3 * data$x + 0.8 * field))
data$growth <- round(1 + 0.3 * data$x + field, 3)
write.csv(data, "grid_panel.csv", row.names = FALSE)
links <- which(W == 1, arr.ind = TRUE)
write.csv(data.frame(source = links[, 1], target = links[, 2]), "grid_rook.csv",
          row.names = FALSE)

describe <- function(x) {
  list(mean = mean(x), sd = sd(x), quantiles = unname(quantile(x, c(0.025, 0.5, 0.975))),
       ess = unname(effectiveSize(x)))
}
# `loglike` takes the risks and the draws, and is NULL where the rows are not independent.
run <- function(code, inputs, names, iterations, loglike = NULL) {
  starts <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  model <- jags.model(textConnection(code), inputs, starts, n.adapt = 500, quiet = TRUE)
  draws <- as.matrix(coda.samples(model, c(names, if (!is.null(loglike)) "risk"), iterations,
                                  progress.bar = "none"))
  out <- list(iterations = iterations, params = lapply(setNames(names, names),
                                                       function(k) describe(draws[, k])))
  if (is.null(loglike)) return(out)
  risk <- unname(draws[, paste0("risk[", 1:n, "]")])
  ll <- sapply(1:n, function(i) loglike(i, risk[, i], draws))
  out$waic <- 2 * sum(apply(ll, 2, var) - log(colMeans(exp(ll))))
  out$risk <- list(estimate = colMeans(risk), std_err = apply(risk, 2, sd),
                   lower = apply(risk, 2, quantile, 0.025),
                   upper = apply(risk, 2, quantile, 0.975), exceedance = colMeans(risk > 1))
  out
}
results <- list(source = paste("JAGS", jags.version()))
keep <- function(name, value) {
  results[[name]] <<- value
  write_json(results, "jags.json", auto_unbox = TRUE, digits = 5)
}
rate <- -log(0.01)

# The levels b are flat, and observed zeros give their amplitudes the field's prior.
bym2 <- "
  for (j in 1:16) {
    b[j] ~ dnorm(0, 1e-6)
    zero[j] ~ dnorm(inprod(V[, j], b) - Intercept * sum(V[, j]),
                    1 / (sigma^2 * (phi * gamma[j] + 1 - phi)))
  }
  Intercept ~ dnorm(0, 1e-6); x ~ dnorm(0, 1e-6)
  sigma ~ dexp(rate); root ~ dexp(rate); phi ~ dunif(0, 1)"
shared <- list(V = laplacian$vectors, gamma = c(colSums(B^2), 0), zero = numeric(N),
               id = data$id, z = data$x)

keep("gaussian_bym2", run(paste("model {", bym2, "
  sigma2_noise <- root^2
  for (i in 1:64) {
    risk[i] <- x * z[i] + b[id[i]]
    y[i] ~ dnorm(risk[i], 1 / sigma2_noise)
  }}"), c(shared, list(y = data$level, rate = rate / (3 * sd(data$level)))),
  c("Intercept", "x", "sigma", "phi", "sigma2_noise"), 30000,
  function(i, risk, draws) dnorm(data$level[i], risk, sqrt(draws[, "sigma2_noise"]), TRUE)))

keep("negbin_bym2", run(paste("model {", bym2, "
  alpha <- root^2
  for (i in 1:64) {
    risk[i] <- exp(x * z[i] + b[id[i]])
    y[i] ~ dnegbin(1 / (1 + alpha * E[i] * risk[i]), 1 / alpha)
  }}"), c(shared, list(y = data$overdispersed, E = data$expected, rate = rate)),
  c("Intercept", "x", "sigma", "phi", "alpha"), 30000,
  function(i, risk, draws) {
    dnbinom(data$overdispersed[i], 1 / draws[, "alpha"], mu = data$expected[i] * risk,
            log = TRUE)
  }))

# The amplitudes a of the eigenvectors, less the regression's, are independent AR(1) series.
series <- "
  rho ~ dunif(-1, 1); rho_time ~ dunif(-1, 1)
  for (j in 1:16) {
    tau[j] <- (1 - rho * lambda[j]) / sigma^2
    for (t in 1:4) { e[j, t] <- a[j, t] - Intercept * one[j, t] - x * z[j, t] }
    zero[j, 1] ~ dnorm(e[j, 1], tau[j])
    for (t in 2:4) {
      zero[j, t] ~ dnorm(e[j, t] - rho_time * e[j, t - 1], tau[j] / (1 - rho_time^2))
    }
  }"
rotation <- t(sqrt(d) * proper$vectors)
rotate <- function(column) rotation %*% matrix(column, N, periods)
rotated <- list(lambda = proper$values, one = rotate(1), z = rotate(data$x),
                zero = matrix(0, N, periods))
names <- c("Intercept", "x", "sigma", "rho", "rho_time")

keep("gaussian_ar1", run(paste("model {", series, "
  Intercept ~ dnorm(0, 1e-6); x ~ dnorm(0, 1e-6)
  precision ~ dgamma(2, 1); sigma <- 1 / sqrt(precision) }"),
  c(rotated, list(a = rotate(data$growth))), names, 30000))

keep("poisson_ar1", run(paste("model {", series, "
  Intercept ~ dnorm(0, 1); x ~ dnorm(0, 1); sigma ~ dexp(rate)
  for (t in 1:4) { a[1:16, t] <- rotation %*% l[(16 * t - 15):(16 * t)] }
  for (i in 1:64) {
    l[i] ~ dnorm(0, 1e-6); risk[i] <- exp(l[i])
    y[i] ~ dpois(E[i] * risk[i])
  }}"), c(rotated, list(rotation = rotation, y = data$count, E = data$expected,
                        rate = rate / sqrt(mean(d)))), names, 20000,
  function(i, risk, draws) dpois(data$count[i], data$expected[i] * risk, TRUE)))
