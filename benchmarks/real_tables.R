# For real_tables.py. Each K.csv in a folder is fitted by the formula and family in K.txt, and K.out gets the
# processor seconds followed by the predictions for the rows that were held out.
#   Rscript real_tables.R FOLDER gam|bam
suppressMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
fitter <- if (given[2] == "bam") function(...) bam(..., discrete = TRUE) else function(...) gam(..., method = "REML")
invisible(fitter(y ~ s(x), data = data.frame(x = 1:30, y = sin(1:30))))
for (path in list.files(given[1], "\\.csv$", full.names = TRUE)) {
  rows <- split(whole <- read.csv(path, stringsAsFactors = TRUE), whole$held)
  model <- readLines(sub("csv$", "txt", path))
  spent <- system.time(fit <- fitter(as.formula(model[1]), family = model[2], data = rows[["0"]]))
  means <- predict(fit, rows[["1"]], type = "response")
  writeLines(format(c(spent[["user.self"]] + spent[["sys.self"]], means), digits = 15), sub("csv$", "out", path))
}
