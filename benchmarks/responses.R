# The R half of responses.py: fits gam to a CSV file, and writes its CPU seconds and then its linear predictor.
given <- as.list(setNames(commandArgs(trailingOnly = TRUE), c("family", "formula", "path")))
suppressPackageStartupMessages(library(mgcv))
rows <- read.csv(given$path, stringsAsFactors = TRUE)
family <- switch(given$family, student_t = scat(), beta = betar(), tweedie = tw(), cox = cox.ph(),
                 ordinal = ocat(R = max(rows$y)))
if (is.null(rows$event)) rows$event <- 1
seconds <- system.time(fit <- gam(as.formula(given$formula), family, rows, weights = event, method = "REML"))
cat(seconds[["user.self"]] + seconds[["sys.self"]], predict(fit), sep = "\n")
