# Robust errors without the three rows that tests/covariance/test_unit_leverage.py gives a level each.
source("common.R")
library(sandwich)
births <- read.csv("../../datasets/birthwt/birthwt.csv")
births$visits <- ifelse(births$ftv > 0, "some", "none")
births <- births[-c(7, 41, 151), ]
formulas <- c(gaussian = "bwt ~ age + smoke + visits", poisson = "lwt ~ age + smoke + visits")
cases <- list()
for (family in names(formulas)) for (type in paste0("HC", 0:3)) {
  fit <- glm(as.formula(formulas[[family]]), family, births, epsilon = 1e-14)
  cases[[length(cases) + 1]] <- list(
    name = paste(family, type), family = family, formula = formulas[[family]], type = type,
    errors = unname(sqrt(diag(vcovHC(fit, type)))[-1])
  )
}
store(cases, "lone_levels")
