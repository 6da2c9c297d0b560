# R's own function for each regression, given matrices wherever it takes them.
source("common.R")
kind <- commandArgs(TRUE)[1]
p <- as.integer(commandArgs(TRUE)[2])
rows <- input("rows")
n <- ncol(rows) / (p + 1 + (kind %in% c("survreg", "coxph.fit")))

fit_one <- function(i) {
  all <- matrix(rows[i, ], n)
  x <- all[, 1:p]
  y <- all[, p + 1]
  tryCatch(suppressWarnings(switch(kind,
    glm.fit = {
      fit <- glm.fit(x, y, family = logit)
      c(fit$coefficients[1], sqrt(chol2inv(fit$qr$qr[1:p, 1:p])[1, 1]))
    },
    glm.nb = {
      fit <- MASS::glm.nb(y ~ x - 1)
      c(coef(fit)[1], sqrt(chol2inv(fit$qr$qr[1:p, 1:p])[1, 1]))
    },
    coxph.fit = {
      outcome <- all[, p + 1:2]
      fit <- survival::coxph.fit(x, outcome, NULL, NULL, NULL, control, NULL, "breslow", NULL, FALSE)
      c(fit$coefficients[1], sqrt(fit$var[1, 1]))
    },
    survreg = {
      fit <- survival::survreg(survival::Surv(y, all[, p + 2]) ~ x - 1)
      c(coef(fit)[1], sqrt(fit$var[1, 1]))
    }
  )), error = function(e) c(NaN, NaN))
}
logit <- binomial()
control <- if (kind == "coxph.fit") survival::coxph.control()
run(fit_one, nrow(rows), 0)
