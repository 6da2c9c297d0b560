# Refits of a mixed model from the truth, with the SE of the last fixed effect.
# Arguments: the method, and the `kind` of mixed.cpp.
source("common.R")
method <- commandArgs(TRUE)[1]
kind <- as.integer(commandArgs(TRUE)[2])
rows <- input("rows")
x <- input("x")
column <- function(name) as.vector(input(name))
z <- column("z")
group <- column("group")
other <- column("other")
beta <- column("beta")
theta <- column("theta")
last <- length(beta)

with_tmb <- function() {
  library(TMB)
  # The newer framework with its internal Laplace approximation, which beats the defaults here.
  timing <- "compiling.txt"
  if (!file.exists(timing)) {
    cat(system.time(compile("mixed.cpp", "-O2", framework = "TMBad"))[["elapsed"]], "\n", file = timing)
  }
  dyn.load(dynlib("mixed"))
  second <- other + max(group) + 1
  data <- list(kind = kind, y = rows[1, ], x = x, z = z, group = group, other = second)
  start <- list(beta = beta, theta = theta, u = numeric(if (kind == 3) ncol(rows) else max(second) + 1))
  model <- MakeADFun(data, start, random = "u", DLL = "mixed", silent = TRUE, intern = TRUE)
  first <- model$par
  fit_one <- function(i) {
    model$env$data$y <- rows[i, ]
    model$env$value.best <- Inf
    tryCatch(suppressWarnings({
      found <- nlminb(first, model$fn, model$gr)$par
      c(found[last], sqrt(solve(optimHess(found, model$fn, model$gr))[last, last]))
    }), error = function(e) c(NaN, NaN))
  }
  run(fit_one, nrow(rows), column("compiling"))
}

with_lme4 <- function() {
  suppressMessages(library(lme4))
  frame <- data.frame(y = rows[1, ], z = z, group = factor(group), other = factor(other))
  frame$x <- x
  response <- function(i) if (kind == 2) cbind(rows[i, ], z - rows[i, ]) else rows[i, ]
  quick <- list(optimizer = "bobyqa", calc.derivs = FALSE, check.conv.singular = "ignore")
  first <- switch(kind + 1,
    lmer(y ~ 0 + x + (z | group), frame, REML = FALSE, control = do.call(lmerControl, quick)),
    glmer(y ~ 0 + x + (z | group), frame, binomial, control = do.call(glmerControl, quick)),
    glmer(cbind(y, z - y) ~ 0 + x + (1 | group) + (1 | other), frame, binomial,
      control = do.call(glmerControl, quick)
    )
  )
  control <- do.call(if (kind == 0) lmerControl else glmerControl, quick)
  fit_one <- function(i) {
    fit <- suppressMessages(suppressWarnings(refit(first, response(i), control = control)))
    c(fixef(fit)[[last]], sqrt(vcov(fit)[last, last]))
  }
  run(fit_one, nrow(rows), 0)
}

if (method == "lme4") with_lme4() else with_tmb()
