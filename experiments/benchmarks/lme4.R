source("common.R")
library(lme4)
rows <- input("rows")
frame <- data.frame(size = input("design")[, 1], cluster = factor(rep(1:15, each = 4)), period = factor(rep(1:4, 15)))

fit_one <- function(i) {
  frame$y <- rows[i, ]
  fit <- suppressMessages(suppressWarnings(glmer(
    cbind(y, size - y) ~ 0 + period + (1 | cluster), frame, binomial,
    nAGQ = 25, control = glmerControl(optimizer = "bobyqa")
  )))
  c(fixef(fit)[[1]], suppressWarnings(sqrt(vcov(fit)[1, 1])))
}
run(fit_one, nrow(rows), 0)
