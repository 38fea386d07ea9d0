# Stores glmnet's predictions: Rscript glmnet_predictions.R, from this directory.
source("common.R")
library(glmnet)
glmnet.control(fdev = 0, epsnr = 1e-12, mxitnr = 200)
problems <- list(
  list("birthwt", "gaussian", "bwt", "age + lwt + smoke + ptl + ht + ui + ftv", 60),
  list("birthwt", "binomial", "low", "age + lwt + smoke + ptl + ht + ui + ftv", 0.04),
  list("birthwt", "poisson", "ftv", "age + lwt + smoke + ptl + ht + ui", 0.03),
  list("veteran", "cox", "Surv(time + row / 1000, status)", "age + trt + karno + diagtime", 0.03)
)
cases <- list()
for (problem in problems) for (variant in c("plain", "weights", "offset", "keep")) {
  frame <- read(problem[[1]])
  family <- problem[[2]]
  X <- model.matrix(reformulate(problem[[4]]), frame)[, -1]
  y <- with(frame, eval(str2lang(problem[[3]])))
  weights <- if (variant == "weights") 1 + frame$row %% 3 else rep(1, nrow(frame))
  offset <- (variant == "offset") * cos(frame$row) / 4
  factors <- as.numeric(variant != "keep" | colnames(X) != "age")
  # Standardizing adjusts for the keep columns here but not in glmnet, so that variant does without.
  fit <- glmnet(X, y, family, weights = weights, offset = offset, penalty.factor = factors,
                lambda = problem[[5]] * mean(factors), standardize = variant != "keep",
                thresh = 1e-20, maxit = 1e7)
  linear <- drop(predict(fit, X, newoffset = offset))
  case <- list(data = problem[[1]], family = family, variant = variant, alpha = problem[[5]],
               formula = paste(problem[[3]], "~", problem[[4]]))
  if (family == "cox") {
    fixed <- coxph(y ~ linear, weights = weights, ties = "breslow", init = 1, iter.max = 0)
    curves <- survfit(fixed, newdata = data.frame(linear = linear[1:5]), se.fit = FALSE)
    case$survival <- drop(summary(curves, times = 100)$surv)
    linear <- linear - weighted.mean(linear - offset, weights)
  }
  case$linear <- unname(linear[1:5])
  cases[[length(cases) + 1]] <- case
}
store(cases, "glmnet_predictions")
