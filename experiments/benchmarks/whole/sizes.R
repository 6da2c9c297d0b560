library(MASS)
options(warn = -1)
set.seed(1)
slopes <- function(n) {
  x <- matrix(rnorm(2 * n), n)
  y <- rnbinom(n, size = 2, mu = exp(0.5 + x %*% c(0.3, -0.3)))
  fits <- list(glm(y ~ x, poisson), glm.nb(y ~ x), glm(y > 0 ~ x, binomial))
  sapply(fits, function(fit) coef(fit)[2])
}
cat(sapply(c(50, 100, 200, 400), function(n) rowMeans(replicate(1000, slopes(n))) - 0.3))
