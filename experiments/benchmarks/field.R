# One fit of field.cpp with SEs. Prints its seconds apart from compiling, the SD and that SD's SE.
library(Matrix)
y <- scan("field.txt", quiet = TRUE)
side <- sqrt(length(y))
line <- crossprod(diff(Diagonal(side)))
q <- kronecker(Diagonal(side), line) + kronecker(line, Diagonal(side)) + Diagonal(side^2, 0.1)
if (!file.exists("field.so")) TMB::compile("field.cpp", "-O2", framework = "TMBad")
dyn.load(TMB::dynlib("field"))
seconds <- system.time({
  start <- list(intercept = 0, sd = 1, u = 0 * y)
  model <- TMB::MakeADFun(list(y = y, q = q), start, random = "u", DLL = "field", silent = TRUE)
  found <- nlminb(model$par, model$fn, model$gr)$par
  se <- sqrt(solve(optimHess(found, model$fn, model$gr))[2, 2])
})[["elapsed"]]
cat("\n", seconds, abs(found[2]), se, "\n")
