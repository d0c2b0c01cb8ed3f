# Writes values.json. Run from this folder, with the packages plm, spdep and jsonlite.
suppressMessages({library(plm); library(spdep)})
firms <- read.csv("../gmm/empluk.csv")
firms <- transform(firms, n = log(emp), w = log(wage), k = log(capital), ys = log(output))
holes <- firms[!(firms$id %% 7 == 0 & firms$year == 1980), ]
states <- transform(read.csv("../gmm/produc.csv"), u = unemp)
ragged <- states[(match(states$id, unique(states$id)) + states$year) %% 5 != 0, ]

edges <- read.csv("../gmm/us48_contiguity.csv")
ids <- sort(unique(states$id))
links <- matrix(0, 48, 48)
links[cbind(match(edges$source, ids), match(edges$target, ids))] <- 1
listw <- mat2listw(links, style = "W")
u <- with(states[states$year == 1980, ], u[match(ids, id)])

gmm <- function(call) {
  fit <- suppressWarnings(eval(call))
  list(call = paste(deparse(call, 500), collapse = ""), params = unname(coef(fit)),
       bse = unname(sqrt(diag(vcovHC(fit)))), hansen = unname(sargan(fit)$statistic),
       ar2 = c(mtest(fit, 2, vcov = vcovHC(fit))$statistic))
}
test <- function(call) {
  out <- eval(call)
  list(call = paste(deparse(call, 500), collapse = ""), statistic = unname(out$statistic),
       pvalue = unname(out$p.value), estimate = unname(out$estimate))
}
jsonlite::write_json(list(
  peers = paste("R plm", packageVersion("plm"), "and spdep", packageVersion("spdep")),
  gaps = gmm(quote(pgmm(n ~ lag(n, 1) + w + k | lag(n, 2:4) + lag(w, 1:3), holes, effect = "twoways", model = "twosteps"))),
  external = gmm(quote(pgmm(n ~ lag(n, 1) + w + k | lag(n, 2:4) + lag(w, 2:4) + lag(ys, 1:2) | k + ys, firms, effect = "individual", model = "twosteps"))),
  system_collapsed = gmm(quote(pgmm(n ~ lag(n, 1) + w + k | lag(n, 2:4) + lag(w, 1:3), firms, effect = "twoways", model = "twosteps", collapse = TRUE, transformation = "ld"))),
  moran_randomization = test(quote(moran.test(u, listw, alternative = "two.sided"))),
  moran_normal = test(quote(moran.test(u, listw, randomisation = FALSE))),
  cd_balanced = test(quote(pcdtest(pdata.frame(states)$u))),
  cd_unbalanced = test(quote(pcdtest(pdata.frame(ragged)$u)))
), "values.json", auto_unbox = TRUE, digits = NA, pretty = TRUE, null = "null")
