# quantreg's Wald test of equal slopes, for benchmarks/size_and_power.py.
# Rscript anova_rq.R data.csv out.csv: the data have the columns set, y and the covariates.
suppressMessages(library(quantreg))
paths <- commandArgs(trailingOnly = TRUE)
grids <- list("anova.rq, 3 levels" = c(.25, .5, .75), "anova.rq, 5 levels" = c(.1, .25, .5, .75, .9))
data <- read.csv(paths[1])
rows <- list()
for (one in split(data, data$set)) for (method in names(grids)) {
  fit <- suppressWarnings(rq(y ~ ., tau = grids[[method]], data = one[-1]))
  p <- function(joint) tryCatch(
    suppressWarnings(anova(fit, joint = joint)$table$pvalue),
    error = function(e) rep(NA, if (joint) 1 else ncol(one) - 2)
  )
  rows[[length(rows) + 1]] <- data.frame(
    set = one$set[1], method, term = c(names(one)[-(1:2)], "all"), p_value = c(p(FALSE), p(TRUE))
  )
}
write.csv(do.call(rbind, rows), paths[2], row.names = FALSE)
