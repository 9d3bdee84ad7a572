# Rscript speed.R DATA.csv PEER REPEATS: prints the best time in seconds and the error against the truth.
# The model has a smooth of each x, all their pairs, and z as a linear term if it is there.
suppressPackageStartupMessages({ library(gss); library(mgcv) })
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[1])
smooths <- names(rows)[startsWith(names(rows), "x")]
linear <- intersect(names(rows), "z")
couples <- combn(smooths, 2)

by_gss <- function() {
  model <- as.formula(paste0("y ~ (", paste(smooths, collapse = " + "), ")^2"))
  fitted(ssanova(model, data = rows, partial = if (length(linear)) ~z, seed = 1))
}
by_bam <- function(main, pair) function() {
  terms <- c(paste0("s(", smooths, ", bs = 'cr', k = ", main, ")"),
             paste0("ti(", couples[1, ], ", ", couples[2, ], ", k = ", pair, ")"), linear)
  fitted(bam(reformulate(terms, "y"), data = rows, discrete = TRUE))
}
peer <- switch(given[2], gss = by_gss, bam = by_bam(10, 5), "bam-k" = by_bam(40, 10))

times <- c()
while (length(times) < as.integer(given[3]) && sum(times) < 3) {
  times <- c(times, system.time(values <- peer())[["elapsed"]])
}
cat(min(times), sqrt(mean((values - rows$truth)^2)), "\n")
