# Rscript bym2.R LIBRARY INPUT FITS: fit the compiled model FITS times, and print a line of JSON for each.
suppressPackageStartupMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
data <- jsonlite::fromJSON(arguments[2])
n <- length(data$count)
level <- log(sum(data$count) / sum(data$exposure))
start <- list(log_sigma = log(0.5), logit_phi = 0, level = level, unpinned = numeric(n - 1), eta = rep(level, n))
now <- function() proc.time()[["elapsed"]]

for (index in seq_len(as.integer(arguments[3]))) {
  invisible(gc())
  began <- now()
  model <- MakeADFun(data, start, random = c("level", "unpinned", "eta"), DLL = basename(arguments[1]), silent = TRUE)
  taped <- now()
  optimum <- nlminb(model$par, model$fn, model$gr)
  # The delta method would build a dense Jacobian, for standard errors that eta already has.
  report <- sdreport(model, bias.correct = TRUE, skip.delta.method = TRUE, getReportCovariance = FALSE)
  ended <- now()
  stopifnot(report$pdHess, max(abs(report$gradient.fixed)) < 0.1)
  record <- list(
    seconds = ended - began,
    tape_seconds = taped - began,
    mean = list(
      Intercept = report$unbiased$value[[1]],
      `bym2(id).sigma` = exp(optimum$par[["log_sigma"]]),
      `bym2(id).phi` = plogis(optimum$par[["logit_phi"]])
    )
  )
  cat(jsonlite::toJSON(record, auto_unbox = TRUE, digits = NA), "\n")
}
