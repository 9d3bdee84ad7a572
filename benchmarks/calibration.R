# Rscript calibration.R TASK FILE ROWS COLUMN...: mgcv's answers, a line for each data set in FILE.
# FILE holds the data sets one after another as doubles, column by column. Bases are mgcv's defaults.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
n <- as.integer(given[3])
columns <- given[-(1:3)]

reml <- function(model, rows) suppressWarnings(bam(model, data = rows, discrete = nrow(rows) > 1000))
p_values <- function(model, rows) summary(reml(model, rows))$s.table[, "p-value"]
interaction <- function(rows) p_values(y ~ s(x1, bs = "cr") + s(x2, bs = "cr") + ti(x1, x2), rows)[3]

tasks <- list(
  power = interaction,
  level = function(rows) c(
    interaction(rows),
    p_values(y ~ s(x1, bs = "cr") + s(x2, bs = "cr") + s(x3, bs = "cr"), rows)[3]
  ),
  coverage = function(rows) {
    band <- predict(reml(y ~ s(x1, bs = "cr") + s(x2, bs = "cr") + ti(x1, x2) + z, rows), se.fit = TRUE)
    mean(abs(band$fit - rows$truth) <= qnorm(0.975) * band$se.fit)
  },
  selection = function(rows) {
    couples <- combn(paste0("x", 1:4), 2, paste, collapse = ", ")
    model <- reformulate(c(paste0("s(x", 1:4, ", bs = 'cr')"), paste0("ti(", couples, ")")), "y")
    as.numeric(p.adjust(p_values(model, rows)[-(1:4)], "holm") <= 0.05)
  }
)

source <- file(given[2], "rb")
while (length(values <- readBin(source, "double", n * length(columns)))) {
  cat(tasks[[given[1]]](setNames(as.data.frame(matrix(values, n)), columns)), "\n")
}
close(source)
