# maxstat's p-values by each of its methods, and Cox fits within subgroups, for tests/models/test_winner.py.
source("common.R")
suppressMessages(library(maxstat))

set.seed(1)
pbc <- read("pbc")
searches <- list(
  list(data = "pbc", formula = "Surv(time, status == 2) ~ trig", variable = "trig", smethod = "LogRank"),
  list(data = "pbc", formula = "Surv(time, status == 2) ~ platelet", variable = "platelet", smethod = "LogRank"),
  list(data = "birthwt", formula = "bwt ~ lwt", variable = "lwt", smethod = "Data"),
  list(data = "birthwt", formula = "bwt ~ age", variable = "age", smethod = "Data")
)
cases <- lapply(searches, function(case) {
  tests <- lapply(c("Lau92", "Lau94", "exactGauss", "condMC"), function(method) {
    options <- switch(method, exactGauss = list(maxpts = 2e5, abseps = 1e-5), condMC = list(B = 99999), list())
    do.call(maxstat.test, c(list(as.formula(case$formula), read(case$data), smethod = case$smethod,
                                pmethod = method), options))
  })
  c(case, list(pvalues = sapply(tests, function(test) as.numeric(test$p.value)), cutpoint = unname(tests[[1]]$estimate)))
})
fits <- lapply(list(pbc$sex == "f", pbc$sex == "m", pbc$age <= 50, pbc$age > 50), function(rows) {
  coxph(Surv(time, status == 2) ~ trt + log(bili), pbc[rows, ])
})
cases[[5]] <- list(coef = sapply(fits, function(fit) coef(fit)[[1]]), std_err = sapply(fits, function(fit) vcov(fit)[1, 1]^0.5))
store(cases, "winner")
