# Writes one cohort in each format, with each table as R reads it back, and its model matrices.
# Usage: Rscript write.R FOLDER, where FOLDER holds formulas.txt.
suppressMessages({library(haven); library(readxl); library(openxlsx); library(jsonlite); library(splines)})
setwd(commandArgs(TRUE)[1])
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)
n <- 240
pick <- function(x) sample(rep_len(x, n))
plain <- data.frame(
  x = round(runif(n, 1, 9), 3), w = round(runif(n, 1, 9), 3), z = round(rnorm(n), 3),
  age = sample(30:80, n, TRUE), k = pick(0:2), g = pick(c("a", "b", "c", "d")), h = pick(c("p", "q", "r")),
  smoker = pick(c("yes", "no")), site = pick(sprintf("%02d", 1:8)), icd = pick(c("250", "250.0", "250.00")),
  odd = pick(c("(0,5]", "__other__", "it's", "Zürich")), region = pick(c("NA", "EU")),
  refs = pick(c("12,13", "14")), day = as.Date("2020-12-20") + pick(0:29 * 3)
)
coded <- plain
coded$stage <- labelled(pick(c(1, 2, 4)), c(mild = 1, moderate = 2, grave = 4))
coded$cured <- labelled(pick(c(1, 2)), c(Yes = 1, No = 2))
coded$pain <- labelled(pick(0:5 + 0), c(none = 0, worst = 5))
gaps <- function(d) { for (j in seq_along(d)) d[[j]][j + c(0, 20)] <- NA; d }

shown <- function(d) lapply(d, function(x) {
  if (is.labelled(x)) x <- if (all(na.omit(x) %in% attr(x, "labels"))) as_factor(x) else zap_labels(x)
  if (is.numeric(x)) as.vector(x) else { x <- as.character(x); x[x %in% ""] <- NA; x }
})
save <- function(value, name) write_json(value, paste0(name, ".json"), digits = NA, na = "null")
# For Stata 12, haven takes no name of one letter, and does not read back its own accents.
formats <- list(
  dta = list(write_dta, read_dta, coded), old.dta = list(function(d, f) write_dta(d, f, version = 12), read_dta, coded[nchar(names(coded)) > 3]),
  sav = list(write_sav, read_sav, coded), zsav = list(function(d, f) write_sav(d, f, compress = "zsav"), read_sav, coded),
  xpt = list(write_xpt, read_xpt, plain), v5.xpt = list(function(d, f) write_xpt(d, f, version = 5, name = "d"), read_xpt, plain),
  sas7bdat = list(write_sas, read_sas, plain), xlsx = list(write.xlsx, read_excel, cbind(plain, flag = plain$z > 0))
)
for (ending in names(formats)) {
  f <- formats[[ending]]
  name <- paste0("table.", ending)
  f[[1]](gaps(f[[3]]), name)
  save(shown(f[[2]](name)), name)
}

# A labelled column is a factor where it stands alone, and its codes within any other function.
write_dta(coded, "cohort.dta")
data <- as.data.frame(read_dta("cohort.dta"))
data$stage_codes <- as.vector(zap_labels(data$stage)); data$stage <- as_factor(data$stage)
data$cured_codes <- as.vector(zap_labels(data$cured)); data$cured <- relevel(as_factor(data$cured), "No")
data$pain <- as.vector(zap_labels(data$pain))
save(lapply(readLines("formulas.txt", encoding = "UTF-8"), function(text) {
  unname(suppressWarnings(model.matrix(as.formula(paste("~", text)), data))[, , drop = FALSE])
}), "matrices")
