# Stores cv.glmnet's deviances and choices: Rscript cv_glmnet.R, from this folder.
source("common.R")
library(glmnet)
problems <- list(
  list("birthwt", "binomial", "low", "age + lwt + race + smoke + ptl + ht + ui + ftv"),
  list("pima", "binomial", "I(type == 'Yes')", "npreg + glu + bp + skin + bmi + ped + age"),
  list("infert", "binomial", "case", "age + parity + education + spontaneous + induced"),
  list("quine", "poisson", "Days", "Eth + Sex + Age + Lrn"),
  list("pbc", "poisson", "I(round(ast / 40))", "age + sex + log(bili) + albumin + edema + trt"),
  list("lung", "cox", "Surv(time, status)", "age + sex + ph.ecog + ph.karno + pat.karno + wt.loss"),
  list("veteran", "cox", "Surv(time, status)", "trt + celltype + karno + diagtime + age + prior"),
  list("pbc", "cox", "Surv(time, status == 2)",
       "age + sex + edema + log(bili) + albumin + copper + ast + protime + stage + chol")
)
cases <- list()
for (problem in problems) for (variant in c("plain", "weights", "offset", "groups")) {
  frame <- read(problem[[1]])
  family <- problem[[2]]
  X <- model.matrix(reformulate(problem[[4]]), frame)[, -1]
  y <- with(frame, eval(str2lang(problem[[3]])))
  if (family != "cox") y <- as.numeric(y)
  w <- if (variant == "weights") 1 + frame$row %% 3 else rep(1, nrow(frame))
  shift <- if (variant == "offset") cos(frame$row) / 4
  # Groups are runs of seven rows, so that these folds differ in size.
  folds <- 1 + (if (variant == "groups") frame$row %/% 7 else frame$row) %% 5
  lambda <- (if (problem[[1]] == "quine") 8 else 0.5) * 0.7^(0:15)
  # glmnet rescales a Cox model's weights in each fold, so frequencies go in as repeated rows.
  rows <- if (family == "cox") rep(frame$row, w) else frame$row
  if (family == "cox") w[] <- 1
  fit <- cv.glmnet(X[rows, ], y[rows], w[rows], shift[rows], lambda, "deviance",
                   foldid = folds[rows], family = family, thresh = 1e-18, maxit = 1e8)
  cases[[length(cases) + 1]] <- list(
    data = problem[[1]], family = family, formula = paste(problem[[3]], "~", problem[[4]]),
    variant = variant, alphas = lambda, deviance = fit$cvm, std_err = fit$cvsd,
    min = fit$lambda.min, `1se` = fit$lambda.1se
  )
}
store(cases, "cv_glmnet")
