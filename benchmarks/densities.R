# Rscript densities.R FILE ROWS POINTS: gss's ssden at its defaults, on the range of each grid.
# FILE holds, as doubles, each sample followed by its grid. The output has a line of densities for each.
library(gss)
given <- commandArgs(trailingOnly = TRUE)
n <- as.integer(given[2])
cases <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), n + as.integer(given[3]))
set.seed(1)
for (k in seq_len(ncol(cases))) {
  x <- cases[1:n, k]
  grid <- cases[-(1:n), k]
  cat(dssden(ssden(~x, domain = data.frame(x = range(grid))), grid), "\n")
}
