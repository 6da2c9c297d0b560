# What the R peers share. They run in a folder that holds their inputs.
input <- function(name) as.matrix(read.table(paste0(name, ".txt")))

run <- function(fit_one, count, compiling) {
  fit_one(1)
  seconds <- system.time(results <- t(sapply(seq_len(count), fit_one)))[["elapsed"]]
  write.table(rbind(c(seconds, compiling), results), "results.txt", na = "nan", row.names = FALSE, col.names = FALSE)
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  cat(as.numeric(gsub("\\D", "", peak)) / 1024, file = "memory.txt")
}
