library(survival)
set.seed(1)
trial <- function(shape) {
  arm <- sample(0:1, 300, TRUE)
  time <- (10 * exp(arm / 2) * rexp(300))^(1 / shape)
  outcome <- Surv(pmin(time, 5), time < 5)
  weibull <- survreg(outcome ~ arm)
  exponential <- survreg(outcome ~ arm, dist = "exponential")
  c(-coef(exponential)[2], -coef(weibull)[2] / weibull$scale, coef(coxph(outcome ~ arm)))
}
cat(sapply(c(1, 1.5), function(shape) rowMeans(replicate(1600, trial(shape))) + 0.5))
