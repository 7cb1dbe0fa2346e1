# Usage: Rscript qgam.R fitted.csv new.csv answer.csv terms levels
# Fits qgam, with its model for the variance, to each `set` of rows, and predicts that set's new rows.
suppressMessages(library(qgam))
args <- commandArgs(TRUE)
fitted <- read.csv(args[1], stringsAsFactors = TRUE)
new <- read.csv(args[2], stringsAsFactors = TRUE)
levels <- as.numeric(strsplit(args[5], ",")[[1]])
# A variable with few values, such as years of schooling, bears fewer basis functions.
terms <- function(k) gsub("s\\((\\w+)([^)]*)k=K", sprintf("s(\\1\\2k=min(%d, values[['\\1']] - 3)", k), args[4])
values <- lapply(fitted, function(column) length(unique(column)))
formulas <- list(as.formula(paste("y ~", terms(20)), globalenv()), as.formula(paste("~", terms(10)), globalenv()))
knots <- if (grepl("cc", args[4])) list(x = c(0, 1))

answers <- lapply(unique(fitted$set), function(set) {
  start <- proc.time()[["elapsed"]]
  rows <- fitted[fitted$set == set, ]
  capture.output(fits <- try(suppressWarnings(mqgam(formulas, rows, levels, argGam = list(knots = knots))), TRUE))
  seconds <- proc.time()[["elapsed"]] - start
  do.call(rbind, lapply(levels, function(tau) {
    rows <- new[new$set == set, ]
    found <- list(fit = rep(NA, nrow(rows)), se.fit = NA)  # where qgam has failed
    if (!inherits(fits, "try-error")) found <- qdo(fits, tau, predict, newdata = rows, se.fit = TRUE)
    data.frame(set, tau, seconds, estimate = as.vector(found$fit), se = as.vector(found$se.fit))
  }))
})
write.csv(do.call(rbind, answers), args[3], row.names = FALSE)
