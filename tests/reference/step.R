# Stores the moves of R's step(): Rscript step.R, from this folder.
read <- function(name) read.csv(sprintf("../../datasets/%s/%s.csv", name, name))
data <- list(birthwt = read("birthwt"), prostate = read("prostate"), diabetes = read("diabetes"),
             pbc = na.omit(read("pbc")))
data$birthwt$race <- factor(data$birthwt$race, labels = c("white", "black", "other"))
data$birthwt$w <- 1 + data$birthwt$age %% 3
data$pbc$w <- 1 / data$pbc$albumin
# No patient of stage 1 has edema, so those two factors have an empty cell.
problems <- list(
  list("birthwt", "bwt ~ age + lwt + race + smoke + ptl + ht + ui + factor(ftv)"),
  list("birthwt", "bwt ~ (age + lwt + race + smoke + ht + ui)^2"),
  list("birthwt", "bwt ~ poly(age, 3) + lwt * race * smoke + ui", weights = TRUE),
  list("birthwt", "bwt ~ age * race + lwt + smoke * ui + ht", keep = c("age", "race")),
  list("prostate", "lpsa ~ lcavol + lweight + age + lbph + svi + lcp + factor(gleason) + pgg45"),
  list("prostate", "lpsa ~ lcavol + lweight + factor(gleason) + gleason + I(gleason > 6) + age"),
  list("prostate", "lpsa ~ lcavol + lweight + age + lbph + svi + lcp", sigma = 0.6),
  list("diabetes", "progression ~ (age + sex + bmi + bp + s5)^2 + s1 + s2 + s3 + s4 + s6"),
  list("pbc", "log(bili) ~ factor(stage) * factor(edema) + age + sex + log(chol) + ast"),
  list("pbc", "protime ~ factor(edema) * factor(stage) + sex * log(bili) + copper", weights = TRUE)
)
ways <- list(c("forward", "empty"), c("backward", "full"), c("both", "empty"), c("both", "full"))
cases <- list()
for (problem in problems) for (way in ways) for (criterion in c("aic", "bic")) {
  frame <- data[[problem[[1]]]]
  weights <- if (is.null(problem$weights)) NULL else frame$w
  upper <- as.formula(problem[[2]])
  lower <- update(upper, paste(". ~", paste(c(1, problem$keep), collapse = " + ")))
  fit <- step(lm(if (way[2] == "full") upper else lower, frame, weights = weights),
              scope = list(lower = lower, upper = upper), direction = way[1], trace = 0,
              k = if (criterion == "aic") 2 else log(nrow(frame)), scale = c(problem$sigma, 0)[1]^2)
  cases[[length(cases) + 1]] <- list(
    data = problem[[1]], formula = problem[[2]], weights = !is.null(weights),
    keep = I(c(character(), problem$keep)), sigma = c(problem$sigma, 0)[1], direction = way[1],
    start = way[2], criterion = criterion, moves = I(as.character(fit$anova$Step[-1])),
    df = I(abs(fit$anova$Df[-1])), rss = I(fit$anova$`Resid. Dev`),
    aic = I(fit$anova[[6]][-1]), terms = I(attr(terms(fit), "term.labels")),
    naive = as.list(setNames(drop1(fit, test = "F")$F[-1], rownames(drop1(fit))[-1]))
  )
}
lines <- sapply(cases, jsonlite::toJSON, digits = I(12), auto_unbox = TRUE)
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "step.json")
