# Stores glmnet's and the refits' output for each family: Rscript families.R, from this folder.
library(glmnet)
library(survival)
library(sandwich)
d <- read.csv("../../datasets/pbc/pbc.csv")
d <- transform(d, years = ceiling(time / 365), w = 1 + id %% 3, dead = 1 * (status == 2),
               shift = log(protime / 10), count = round(ast / 40), logbili = log(bili))
names <- c("age", "logbili", "albumin", "edema", "stage", "trt", "spiders", "alk.phos")
X <- as.matrix(d[names])
responses <- list(binomial = "dead", poisson = "count", cox = "Surv(years, dead)")
cases <- list()
for (family in names(responses)) for (extras in c(FALSE, TRUE)) for (share in c(1, 0.5)) {
  w <- if (extras) d$w else rep(1, nrow(d))
  shift <- d$shift * extras
  alpha <- 0.04 / share
  standardize <- !(extras && share < 1)
  fit <- glmnet(X, with(d, eval(str2lang(responses[[family]]))), family, w, shift, share,
                lambda = alpha * 2^(6:0), standardize = standardize, thresh = 1e-20, maxit = 1e8)
  penalized <- fit$beta[, 7]
  formula <- reformulate(c(names[penalized != 0], "offset(shift)"), responses[[family]])
  data <- d
  data$shift <- shift
  # Repeated rows are what frequencies mean.
  data <- data[rep(seq_len(nrow(d)), w), ]
  refit <- if (family == "cox") {
    coxph(formula, data, ties = "breslow", eps = 1e-11)
  } else {
    glm(formula, family, data, epsilon = 1e-14)
  }
  cases[[length(cases) + 1]] <- list(
    family = family, extras = extras, share = share, alpha = alpha, standardize = standardize,
    penalized = unname(penalized), params = as.list(coef(refit)), llf = c(logLik(refit)),
    bse = unname(sqrt(diag(vcov(refit)))),
    hc3 = if (family != "cox") unname(sqrt(diag(vcovHC(refit)))) else 0,
    resid = unname(residuals(refit, if (family == "cox") "martingale" else "response")[1])
  )
}
lines <- sapply(cases, jsonlite::toJSON, digits = I(12), auto_unbox = TRUE)
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "families.json")
