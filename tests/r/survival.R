# Records survival's answers for tests/likelihoods/test_cox.py: Rscript tests/r/survival.R > tests/r/survival.json
library(survival)

numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
record <- function(name, fit, rows, times) {
  curves <- summary(survfit(fit, rows, conf.type = "log-log"), times = times)
  drifts <- cox.zph(fit, transform = "rank", global = FALSE)$table
  parts <- list(
    estimate = coef(fit), se = sqrt(diag(if (is.null(fit$naive.var)) fit$var else fit$naive.var)),
    robust = sqrt(diag(fit$var)), aic = AIC(fit), concordance = fit$concordance["concordance"],
    drift = drifts[, "chisq"], times = times, fit = curves$surv, error = curves$std.err, lower = curves$lower
  )
  paste0('"', name, '": {\n', paste0('  "', names(parts), '": ', sapply(parts, numbers), collapse = ",\n"), "\n}")
}

veteran$w <- 1 + seq_len(nrow(veteran)) %% 3
veteran$celltype <- factor(as.character(veteran$celltype))
heart$transplant <- as.numeric(heart$transplant) - 1
cat("{\n", paste(
  record("gbsg", coxph(Surv(rfstime, status) ~ age + nodes + hormon, gbsg), gbsg[1:2, ], c(365, 1000)),
  record("veteran", coxph(Surv(ceiling(time / 30), status) ~ karno + celltype + strata(trt), veteran, weights = w),
         veteran[c(1, 100), ], c(1, 4)),
  record("heart", coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart, cluster = id),
         heart[c(1, 172), ], c(100, 700)),
  sep = ",\n"
), "\n}\n", sep = "")
