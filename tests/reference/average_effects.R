# Stores average effects as differences of model matrices: Rscript average_effects.R, from here.
source("common.R")
problems <- list(
  list("birthwt", "gaussian", "bwt ~ smoke * (age + race) + lwt * race", "ftv",
       list("smoke", "race", "lwt", c("smoke", "race"), c("lwt", "race"), c("age", "smoke"))),
  list("birthwt", "gaussian", "bwt ~ smoke * race * lwt", NULL,
       list("smoke", "race", c("race", "smoke"))),
  list("birthwt", "gaussian", "bwt ~ lwt + lwt:race + smoke + smoke:age", NULL,
       list("lwt", "smoke", c("lwt", "race"))),
  list("birthwt", "binomial", "low ~ smoke * (age + race) + lwt", "ftv",
       list("smoke", "age", "race", c("smoke", "race"))),
  list("colon", "cox", "Surv(time, status) ~ rx * (sex + age) + nodes", NULL,
       list("rx", "sex", "age", c("rx", "sex"), c("age", "rx")))
)
cases <- list()
for (problem in problems) {
  names(problem) <- c("data", "family", "formula", "weights", "effects")
  frame <- read(problem$data)
  frame[] <- lapply(frame, function(column) if (is.character(column)) factor(column) else column)
  frame$w <- if (is.null(problem$weights)) 1 else 1 + frame[[problem$weights]]
  formula <- as.formula(problem$formula)
  fit <- switch(problem$family, cox = coxph(formula, frame, eps = 1e-11),
                gaussian = lm(formula, frame, weights = w),
                glm(formula, binomial, frame, weights = w, control = glm.control(epsilon = 1e-13)))
  build_matrix <- function(variable, values) {
    frame[[variable]][] <- values
    model.matrix(delete.response(terms(fit)), frame)[, names(coef(fit))]
  }
  effects <- list()
  for (pair in problem$effects) {
    values <- frame[[pair[1]]]
    settings <- if (is.factor(values)) levels(values) else c(0, 1)
    groups <- if (length(pair) == 2) factor(frame[[pair[2]]]) else factor(rep(1, nrow(frame)))
    contrasts <- NULL
    for (group in levels(groups)) for (setting in settings[-1]) {
      change <- build_matrix(pair[1], setting) - build_matrix(pair[1], settings[1])
      weights <- frame$w * (groups == group)
      contrasts <- rbind(contrasts, colSums(change * weights) / sum(weights))
    }
    effects[[length(effects) + 1]] <- list(
      arguments = I(pair), coef = I(drop(contrasts %*% coef(fit))),
      bse = I(sqrt(rowSums(contrasts %*% vcov(fit) * contrasts))))
  }
  cases[[length(cases) + 1]] <- list(data = problem$data, family = problem$family,
    formula = problem$formula, is_weighted = !is.null(problem$weights), effects = effects)
}
store(cases, "average_effects")
