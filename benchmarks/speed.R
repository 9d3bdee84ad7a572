# The R half of what speed.py runs. Its arguments and its output are those of speed_fit.py.
given <- as.list(setNames(commandArgs(trailingOnly = TRUE), c("fitter", "workload", "path", "columns", "seconds")))
suppressPackageStartupMessages(library(if (given$fitter == "gss") "gss" else "mgcv", character.only = TRUE))
columns <- strsplit(given$columns, ",")[[1]]
n <- file.size(given$path) / 8 / length(columns)
source <- file(given$path, "rb")
rows <- list2DF(sapply(columns, function(name) readBin(source, "double", n), simplify = FALSE))
close(source)

smooths <- columns[startsWith(columns, "x")]
linear <- intersect(columns, "z")
couples <- if (given$workload %in% c("curve", "additive")) matrix("", 2, 0) else combn(smooths, 2)
logit <- given$workload == "logit"
family <- if (logit) binomial() else gaussian()
partial <- if (length(linear)) ~z
for_gss <- reformulate(c(smooths, sprintf("%s:%s", couples[1, ], couples[2, ])), "y")
for_mgcv <- function(main, pair) reformulate(c(
  sprintf("s(%s, bs = 'cr', k = %d)", smooths, main),
  sprintf("ti(%s, %s, k = %d)", couples[1, ], couples[2, ], pair), linear), "y")

fit <- switch(given$fitter,
  gss = function() {
    if (logit) gssanova(for_gss, "binomial", data = rows, partial = partial, seed = 1)$eta
    else fitted(ssanova(for_gss, data = rows, partial = partial, seed = 1))
  },
  gam = function() gam(for_mgcv(10, 5), family, rows, method = "REML")$linear.predictors,
  bam = function() bam(for_mgcv(10, 5), family, rows, discrete = TRUE)$linear.predictors,
  "bam-k" = function() {
    bam(for_mgcv(if (given$workload == "curve") 80 else 40, 10), family, rows, discrete = TRUE)$linear.predictors
  })

megabytes <- function(figure) {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep(figure, readLines("/proc/self/status"), value = TRUE))) * 1.024e-3
}
before <- megabytes("VmRSS")
times <- c()
while (length(times) < 30 && sum(times) < as.numeric(given$seconds)) {
  start <- Sys.time()
  values <- fit()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (length(times) == 1) added <- megabytes("VmHWM") - before
}
cat(min(times), added, sqrt(mean(head(values - rows$truth, 1e5)^2)), "\n")
