# Stores R's design columns for the prostate data: Rscript model_matrix.R, from this folder.
library(splines)
data <- read.csv("../../datasets/prostate/prostate.csv")
data$g <- factor(c("a", "b", "c")[seq_len(nrow(data)) %% 3 + 1])
data$f <- data$svi == 1
training <- as.logical(data$train)
new <- data[!training, ][c(1:6, 25:30), ]
new$lcavol[1:2] <- c(-3, 6)
terms <- c(
  "poly(age, 3)", "poly(lcavol, degree = 6)", "poly(lcp)", "poly(lweight, 3, raw = TRUE)",
  "poly(age, 2, raw = T)", "ns(lcavol, df = 4)", "ns(lcavol, 2)", "ns(lcavol)", "ns(age, 7)",
  "ns(lcavol, knots = c(0.5, 2))", "ns(lcavol, knots = 1, Boundary.knots = c(-1, 3))",
  "ns(lcavol, df = 3, Boundary.knots = c(0, 3))", "0 + ns(lcavol, df = 4, intercept = TRUE)",
  "cut(age, c(0, 60, 65, Inf))", "cut(age, breaks = c(41, 60, 70, 79), include.lowest = TRUE)",
  "cut(age, c(-Inf, 60, 65, 100), right = FALSE)",
  "cut(age, c(0, 60, 68, 100), labels = c('young', 'mid', 'old'))",
  "cut(age, c(0, 60, 68, 100), labels = FALSE)",
  "relevel(g, ref = 'c')", "relevel(g, 2)", "relevel(factor(svi), '1')",
  "ifelse(lcp > 0, lcp, 0)", "ifelse(svi, age, -age)", "ifelse(age > 64, 'old', 'young')",
  "pmin(lcavol, 2)", "pmax(lcp, lbph, 0)", "as.numeric(g)", "as.numeric(age > 64)",
  "as.numeric(factor(svi))", "log(age, 2)", "log(age, base = 10)", "I(f == TRUE)",
  "I(f != FALSE)", "I(!f)", "!f", "I(!svi)", "I(!lcp > 0)", "I(lcp > 0 & lbph > 0)",
  "I(lcp > 0 | lbph > 0 & age > 64)", "I(!f & age > 64 | g == 'a')", "I(svi & lcp > 0)",
  "I(g %in% c('a', 'b'))", "I(gleason %in% c(6, 9))", "I(!g %in% c('a'))",
  "I(age * g %in% c('a', 'c'))", "I((gleason - 6)^2 %in% c(1, 4))", "I(gleason %in% c('7'))",
  "poly(lcavol, 2):svi", "log(pmax(pgg45, 1), 2)"
)
columns <- function(term) {
  fit <- lm(as.formula(paste("lpsa ~", term)), data[training, ])
  model <- delete.response(terms(fit))
  both <- rbind(model.matrix(fit), model.matrix(model, model.frame(model, new, xlev = fit$xlevels)))
  both <- both[, colnames(both) != "(Intercept)", drop = FALSE]
  list(names = I(colnames(both)), columns = unname(t(both)))
}
writeLines(jsonlite::toJSON(sapply(terms, columns, simplify = FALSE), digits = I(14)), "model_matrix.json")
