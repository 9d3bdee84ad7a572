# The R half of parts.py. It evaluates a call on the rows of a CSV file, and writes a CSV file of the answers.
#   Rscript parts.R ROWS ANSWERS CALL
# A gam gives its CPU seconds and each predictor with its se. Any other fit gives its coefficients with theirs.
given <- as.list(setNames(commandArgs(trailingOnly = TRUE), c("rows", "answers", "call")))
suppressPackageStartupMessages(library(mgcv))
rows <- read.csv(given$rows, stringsAsFactors = TRUE)
time <- system.time(fit <- eval(parse(text = given$call)))
if (inherits(fit, "gam")) {
  found <- predict(fit, se.fit = TRUE)
  answers <- data.frame(seconds = time[["user.self"]] + time[["sys.self"]], fit = found$fit, se = found$se.fit)
} else {
  answers <- data.frame(estimate = as.vector(t(coef(fit))), se = sqrt(diag(vcov(fit))))
}
write.csv(answers, given$answers, row.names = FALSE)
