# Stores degrees of freedom of mixed models: Rscript fitted.R, from this directory.
source("common.R")
suppressMessages({library(lmerTest); library(pbkrtest)})

set.seed(1)
frame <- data.frame(site = rep(1:8, each = 12), ward = rep(1:3, 32), dose = round(rnorm(96), 3))
frame$arm <- frame$site %% 2
frame$visit <- rep(1:4, each = 3)
frame$y <- round(with(frame, arm + rnorm(8)[site] * 1.5 + (0.5 + rnorm(8)[site]) * dose
                      + rnorm(24)[3 * site - 3 + ward] + rnorm(96)), 3)
frame$is_observed <- as.integer(runif(96) < 0.8)

describe <- function(name, formula, rows) {
  fit <- lmer(formula, rows)
  table <- coef(summary(fit))[-1, ]
  list(name = name, bse = table[, "Std. Error"], satterthwaite = table[, "df"],
       kenward_roger = coef(summary(fit, ddf = "Kenward-Roger"))[-1, "df"])
}
observed <- frame[frame$is_observed == 1, ]
store(list(list(frame = as.list(frame), cases = list(
  describe("balanced", y ~ arm + visit + (1 | site), frame),
  describe("intercept", y ~ arm + dose + (1 | site), observed),
  describe("slope", y ~ arm + dose + (dose | site), observed),
  describe("independent", y ~ arm + dose + (dose || site), observed),
  describe("nested", y ~ arm + dose + (1 | site / ward), observed)
))), "fitted")
