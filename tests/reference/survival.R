# Stores coxph, survfit, step() and glmnet with strata, Efron's ties and start-stop rows, and the
# sandwich of weighted fits: Rscript survival.R, from this folder.
source("common.R")
library(glmnet)
# test_survival.py adds the same columns.
extended <- function(name) {
  transform(read(name), frequency = 1 + row %% 3, sampling = exp(sin(row)), shift = cos(row) / 4,
            odd = row %% 2)
}
models <- list(
  list("veteran", "Surv(ceiling(time / 30), status)", "karno + age + trt", "strata(celltype)"),
  list("heart", "Surv(start, stop, event)", "age + year + transplant", "strata(surgery)"),
  list("lung", "Surv(age, age + ceiling(time / 365), status)", "ph.karno + wt.loss + meal.cal",
       "strata(sex, odd)")
)
formula_of <- function(model, stratified, extra = NULL) {
  paste(model[[2]], "~", paste(c(model[[3]], if (stratified) model[[4]], extra), collapse = " + "))
}

cases <- list()
for (model in models) for (stratified in c(FALSE, TRUE)) for (ties in c("breslow", "efron"))
for (variant in c("plain", "offset", "frequency", "sampling")) {
  frame <- extended(model[[1]])
  frame$w <- switch(variant, frequency = frame$frequency,
                    sampling = frame$sampling / mean(frame$sampling), 1)
  formula <- formula_of(model, stratified, if (variant != "plain") "offset(shift)")
  rows <- frame
  if (variant == "frequency" && ties == "efron") {
    # R's weights do not count as tied events, so repeat the rows.
    rows <- transform(frame[rep(seq_len(nrow(frame)), frame$w)[order(sequence(frame$w))], ], w = 1)
  }
  fit <- coxph(as.formula(formula), rows, w, ties = ties, eps = 1e-11, cluster = row)
  times <- unname(quantile(fit$y[, ncol(fit$y) - 1], c(0.2, 0.5, 0.8), type = 1))
  curves <- lapply(c(1, 40, 99), function(row) {
    curve <- survfit(fit, frame[row, ], se.fit = FALSE)
    c(1, curve$surv)[1 + findInterval(times, curve$time)]
  })
  cases[[length(cases) + 1]] <- list(
    data = model[[1]], formula = formula, ties = ties, variant = variant, params = unname(coef(fit)),
    bse = sqrt(diag(fit$naive.var)), robust = sqrt(diag(fit$var)), llf = fit$loglik[2],
    resid = unname(resid(fit)[1:3]), times = times, curves = curves
  )
}
store(cases, "coxph")

routes <- list(
  list("veteran", "Surv(ceiling(time / 30), status)", "trt * karno + diagtime + age + prior",
       "strata(celltype)"),
  list("heart", "Surv(start, stop, event)", "(age + year) * transplant", "strata(surgery)"),
  list("lung", "Surv(age, age + ceiling(time / 365), status)",
       "ph.ecog + ph.karno + pat.karno + wt.loss + meal.cal", "strata(sex)"),
  list("colon", "Surv(time, status)", "rx + sex + age + obstruct + nodes + factor(differ) + surg",
       "strata(extent, node4)")
)
cases <- list()
for (model in routes) for (stratified in c(FALSE, TRUE)) for (ties in c("breslow", "efron"))
for (start in c("empty", "full")) {
  frame <- read(model[[1]])
  upper <- as.formula(formula_of(model, stratified))
  lower <- as.formula(paste(model[[2]], "~", if (stratified) model[[4]] else 1))
  first <- if (start == "full") upper else lower
  fit <- eval(bquote(coxph(.(first), frame, ties = .(ties), eps = 1e-11)))
  fit <- step(fit, list(lower = lower, upper = upper), direction = "both", trace = 0)
  cases[[length(cases) + 1]] <- list(
    data = model[[1]], formula = formula_of(model, stratified), ties = ties, start = start,
    moves = I(as.character(fit$anova$Step[-1])), aic = I(fit$anova$AIC[-1])
  )
}
store(cases, "step_survival")

weighted <- list(
  list("pima", "binomial", "I(type == 'Yes') ~ glu + bmi + ped"),
  list("esoph", "binomial", "cbind(ncases, ncontrols) ~ tobgp + alcgp"),
  list("insurance", "poisson", "Claims ~ factor(District) + offset(log(Holders))"),
  list("pima", "gaussian", "glu ~ bmi + age + bp")
)
cases <- list()
for (model in weighted) {
  frame <- extended(model[[1]])
  family <- if (model[[2]] == "gaussian") "gaussian" else paste0("quasi", model[[2]])
  fit <- glm(as.formula(model[[3]]), family, frame, sampling, control = list(epsilon = 1e-14))
  errors <- sapply(paste0("HC", 0:3), simplify = FALSE,
                   function(type) unname(sqrt(diag(sandwich::vcovHC(fit, type)))[-1]))
  cases[[length(cases) + 1]] <- list(
    data = model[[1]], family = model[[2]], formula = model[[3]], params = unname(coef(fit)[-1]),
    bse = errors
  )
}
store(cases, "sampling_weights")

penalized <- list(
  list("veteran", "Surv(time + row / 1000, status)", "trt + karno + diagtime + age + prior",
       "strata(celltype)"),
  list("heart", "Surv(start + (start > 0) / 2, stop + 0.5 + row / 1000, event)",
       "age + year + transplant", "strata(surgery)"),
  list("lung", "Surv(time + row / 1000, status)",
       "ph.ecog + ph.karno + pat.karno + wt.loss + meal.cal", "strata(sex)")
)
cases <- list()
for (model in penalized) for (stratified in c(FALSE, TRUE)) for (weighted in c(FALSE, TRUE)) {
  frame <- extended(model[[1]])
  # With strata, glmnet 4.1 stops far short of the optimum unless the columns are centred.
  X <- scale(model.matrix(reformulate(model[[3]]), frame)[, -1], scale = FALSE)
  y <- with(frame, eval(str2lang(model[[2]])))
  if (stratified) y <- stratifySurv(y, with(frame, eval(str2lang(model[[4]]))))
  w <- if (weighted) frame$frequency else rep(1, nrow(frame))
  lambda <- 0.3 * 0.4^(0:4)
  glmnet.control(epsnr = 1e-14, mxitnr = 60, fdev = 0)
  fit <- cv.glmnet(X, y, w, NULL, lambda, "deviance", foldid = 1 + frame$row %% 3, family = "cox",
                   thresh = 1e-17)
  cases[[length(cases) + 1]] <- list(
    data = model[[1]], formula = formula_of(model, stratified), weighted = weighted,
    alphas = lambda, penalized = unname(coef(fit$glmnet.fit)[, 3]), deviance = fit$cvm,
    min = fit$lambda.min
  )
}
store(cases, "glmnet_survival")
