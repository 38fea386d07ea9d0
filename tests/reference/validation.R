# Models of the odd rows, validated on the even rows, for tests/results/test_validation.py.
source("common.R")

births <- read("birthwt")
is_odd <- births$row %% 2 == 1
new <- births[!is_odd, ]
eta <- predict(glm(low ~ lwt + smoke + race, binomial, births[is_odd, ]), new)
measures <- rms::val.prob(logit = eta, y = new$low, pl = FALSE)
logistic <- list(auc = measures[["C (ROC)"]], brier = measures[["Brier"]], slope = measures[["Slope"]],
                 intercept = coef(glm(new$low ~ offset(eta), binomial))[[1]],
                 auc_variance = concordance(new$low ~ eta)$var)

pbc <- read("pbc")
is_odd <- pbc$row %% 2 == 1
new <- pbc[!is_odd, ]
formulas <- c("Surv(time, status == 2) ~ age + log(bili)", "Surv(time, status == 2) ~ age + log(bili) + strata(sex)",
              "Surv(time %/% 4, time, status == 2) ~ age + log(bili)")
cox <- lapply(formulas, function(text) {
  fit <- coxph(as.formula(text), pbc[is_odd, ], model = TRUE)
  new$eta <- drop(cbind(new$age, log(new$bili)) %*% coef(fit))
  recalibration <- as.formula(sub("age + log(bili)", "eta", text, fixed = TRUE))
  ranks <- concordance(recalibration, new, reverse = TRUE)
  slope <- coxph(recalibration, new, robust = TRUE, id = row)
  events <- sum(new$status == 2 & new$time <= max(pbc$time[is_odd]))
  list(formula = text, concordance = ranks$concordance, concordance_variance = ranks$var, slope = coef(slope)[[1]],
       slope_variance = vcov(slope)[1, 1], intercept = log(events / sum(predict(fit, new, type = "expected"))))
})
store(c(list(logistic), cox), "validation")
