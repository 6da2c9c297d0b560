suppressMessages(library(lme4))
options(warn = -1)
set.seed(1)
rejects <- function(years) {
  survey <- expand.grid(year = seq_len(years), site = 1:3)
  survey$count <- with(survey, rpois(3 * years, exp(rnorm(3, 1.54, 0.289)[site] - 0.05 * year)))
  fit <- suppressMessages(glmer(count ~ year + (1 | site), survey, poisson))
  coef(summary(fit))["year", "Pr(>|z|)"] < 0.05
}
cat(sapply(c(10, 20), function(years) mean(replicate(1000, rejects(years)))))
