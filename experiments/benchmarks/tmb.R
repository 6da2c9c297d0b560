source("common.R")
library(TMB)
kind <- as.integer(commandArgs(TRUE)[1])
rows <- input("rows")
starts <- input("starts")
if (!file.exists("compiling.txt")) {
  cat(system.time(compile("likelihoods.cpp", "-O2"))[["elapsed"]], "\n", file = "compiling.txt")
}
dyn.load(dynlib("likelihoods"))
data <- list(kind = kind, columns = as.integer(commandArgs(TRUE)[2]), design = input("design"), row = rows[1, ])
model <- MakeADFun(data, list(x = starts[1, ]), DLL = "likelihoods", silent = TRUE)
lower <- if (kind == 0) c(-Inf, -Inf, 0, 0) else -Inf

fit_one <- function(i) {
  model$env$data$row <- rows[i, ]
  tryCatch(suppressWarnings({
    x <- nlminb(starts[i, ], model$fn, model$gr, model$he, lower = lower)$par
    c(x[1], sqrt(solve(model$he(x))[1, 1]))
  }), error = function(e) c(NaN, NaN))
}
run(fit_one, nrow(rows), input("compiling")[1])
