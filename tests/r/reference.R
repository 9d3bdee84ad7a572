# Writes reference.json, the values that test_reference.py compares with:  Rscript reference.R
# The data are made by formula, so that Python can make the same ones.
library(gss)
library(jsonlite)
suppressMessages(library(mgcv))

i <- 1:90
# The minimal standard generator, whose products are exact in double precision.
state <- Reduce(function(last, step) (16807 * last) %% 2147483647, 1:360, 20240229, accumulate = TRUE)
u <- matrix(state[-1] / 2147483647, 90)
data <- data.frame(
  x1 = u[, 1], x2 = 10 + 5 * u[, 2], z = qnorm(u[, 3]), g = factor(c("a", "b", "c", "a")[i %% 4 + 1]),
  w = 1 + i %% 3
)
data$y <- with(data, 2 * sin(5 * x1) + cos(1.5 * x2) + 0.5 * z + (g == "b") +
  cos(6 * x1 - 1.2 * x2) + 0.5 * qnorm(u[, 4]))
new <- data[c(3, 17, 40, 41, 66, 88), ]
new$x1 <- 0.9 * new$x1 + 0.04

# `formula` and `options` say the same to gss_py, and `terms` maps its labels to R's.
case <- function(formula, options, fit, terms = NULL) {
  at <- function(...) lapply(predict(fit, new, se.fit = TRUE, ...), as.vector)
  list(
    formula = formula, options = options, sigma = sqrt(fit$varht), score = fit$score, whole = at(),
    terms = lapply(terms, function(term) at(include = term))
  )
}

curves <- function(name, method) {
  one <- function(formula, ...) {
    case(formula, list(method = name), ssanova0(y ~ x1, data = data, method = method, ...), c("s(x1)" = "x1"))
  }
  list(
    one("y ~ s(x1)"),
    one("y ~ s(x1, m=1)", type = list(x1 = "linear")),
    one("y ~ s(x1, domain=(-1, 2))", type = list(x1 = list("cubic", c(-1, 2))))
  )
}

several <- function(formula, r_formula, terms, name, alpha = 1, ...) {
  method <- c(gcv = "v", gml = "m")[[name]]
  fit <- ssanova(r_formula, data = data, method = method, alpha = alpha, id.basis = i, ...)
  result <- case(formula, list(method = name, alpha = alpha), fit, terms)
  # ssanova confines the prior to the span of its basis, which makes a term's se smaller.
  result$terms <- lapply(result$terms, `[`, "fit")
  result
}
mains <- c("s(x1)" = "x1", "s(x2)" = "x2")

# With this many knots, a cubic regression spline is close to the smoothing spline.
additive <- function(name, method) {
  fit <- gam(y ~ s(x1, bs = "cr", k = 30) + s(x2, bs = "cr", k = 30) + s(g, bs = "re") + z,
    data = data, weights = w, method = method
  )
  list(
    method = name, edf = sum(fit$edf), sigma = sqrt(fit$sig2), z = unname(summary(fit)$p.table["z", 1:2]),
    whole = lapply(predict(fit, new, se.fit = TRUE), as.vector)
  )
}

linear <- function(formula, ...) {
  fit <- lm(formula, data, ...)
  table <- unname(coef(summary(fit)))
  list(
    estimate = table[, 1], se = table[, 2], p_value = table[, 4], sigma = sigma(fit), aic = AIC(fit),
    observation = unname(predict(fit, new, interval = "prediction"))
  )
}

writeLines(toJSON(list(
  versions = lapply(c(R = "base", gss = "gss", mgcv = "mgcv"), function(p) format(packageVersion(p))),
  gss = c(curves("gcv", "v"), curves("gml", "m"), list(
    several("y ~ s(x1)", y ~ x1, mains[1], "gcv", 1.4),
    several("y ~ s(x1) + s(x2)", y ~ x1 + x2, mains, "gcv"),
    several("y ~ s(x1) + s(x2)", y ~ x1 + x2, mains, "gml"),
    several("y ~ s(x1) + s(g)", y ~ x1 + g, c(mains[1], "s(g)" = "g"), "gml"),
    several("y ~ s(x1) * s(x2)", y ~ x1 * x2, c(mains, "ti(x1, x2)" = "x1:x2"), "gcv", 1.4),
    several("y ~ s(x1) * s(x2)", y ~ x1 * x2, c(mains, "ti(x1, x2)" = "x1:x2"), "gml")
  )),
  mgcv = list(additive("gml", "REML"), additive("gcv", "GCV.Cp")),
  lm = list(
    "y ~ z + g" = linear(y ~ z + g),
    "y ~ z * g" = linear(y ~ z * g),
    "y ~ 0 + g + z" = linear(y ~ 0 + g + z),
    "y ~ poly(x2, 3)" = linear(y ~ poly(x2, 3)),
    "y ~ C(g, Sum)" = linear(y ~ g, contrasts = list(g = "contr.sum")),
    "y ~ C(g, Helmert)" = linear(y ~ g, contrasts = list(g = "contr.helmert")),
    "y ~ C(g, Poly)" = linear(y ~ g, contrasts = list(g = "contr.poly")),
    "y ~ z + offset(log(x2))" = linear(y ~ z + offset(log(x2)))
  )
), auto_unbox = TRUE, digits = I(10), pretty = TRUE), "reference.json")
