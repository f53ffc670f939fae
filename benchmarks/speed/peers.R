# Times one job in R's survival. Prints the seconds, and then the numbers to compare.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])
jobs <- list(
  rates = function() {
    fit <- pyears(
      Surv(exit - entry, died) ~ tcut(entry - birth, 0:111) + tcut(entry, 1990:2021) + sex, d, scale = 1
    )
    c(apply(fit$pyears, 1, sum)[1:90], apply(fit$event, 2, sum)[1:30])
  },
  cox = function() {
    model <- reformulate(paste0("x", 0:9), quote(Surv(entry, exit, event)))
    fit <- coxph(model, d, weights = weight, id = seq_len(nrow(d)), robust = TRUE, timefix = FALSE)
    c(coef(fit), sqrt(diag(vcov(fit))))
  },
  aalen_johansen = function() {
    fit <- survfit(Surv(entry, exit, factor(cause)) ~ 1, d, id = seq_len(nrow(d)), timefix = FALSE)
    last <- findInterval(2000, fit$time)
    c(fit$pstate[last, ], fit$std.err[last, ])
  },
  kaplan_meier = function() {
    fit <- survfit(Surv(entry, exit, event) ~ 1, d, timefix = FALSE)
    last <- findInterval(2000, fit$time)
    fit$surv[last] * c(1, fit$std.err[last])
  }
)
seconds <- system.time(found <- jobs[[arguments[1]]]())[["elapsed"]]
cat(format(c(seconds, found), digits = 15))
