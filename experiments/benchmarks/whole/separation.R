library(brglm2)
options(warn = -1)
set.seed(1)
cohort <- function(exposed) {
  x <- matrix(rbinom(90, 1, exposed), 30)
  y <- rlogis(30) < log(4) * rowSums(x - exposed)
  sapply(c("glm.fit", "brglmFit"), function(how) coef(glm(y ~ x, binomial, method = how))[2])
}
cat(sapply(c(0.5, 0.2), function(x) apply(replicate(1000, cohort(x)), 1, median, na.rm = TRUE)))
