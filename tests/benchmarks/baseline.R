# Usage: Rscript baseline.R TASK FILE...   Prints the seconds that the task takes, as a mean over the files.
suppressMessages({ library(etm); library(survival) })
arguments <- commandArgs(trailingOnly = TRUE)
allowed <- rbind(c(FALSE, TRUE, TRUE), c(TRUE, FALSE, TRUE), FALSE)
fit <- function(data, start) etm(data, c("1", "2", "3"), allowed, "cens", s = start)

tasks <- list(
  replicate = function(data) {
    for (start in c(0, 245.57, 495.64)) {
      fit(data, start)
      for (origin in 1:2) {
        members <- data$id[data$from == origin & data$entry <= start & data$exit > start]
        fit(data[data$id %in% members, ], start)
        stays <- data[data$from == origin & data$exit > start, ]
        for (target in setdiff(1:3, origin)) coxph(Surv(pmax(entry, start), exit, to == target) ~ entry, stays, timefix = FALSE)
      }
    }
  },
  etm = function(data) fit(data, 245.57),
  survfit = function(data) {
    survfit(Surv(entry, exit, factor(to, c("cens", 1:3))) ~ 1, data, id = id, istate = factor(from, 1:3), timefix = FALSE)
  }
)
samples <- lapply(arguments[-1], read.csv)
task <- function(data) suppressWarnings(tasks[[arguments[1]]](data))
if (length(samples) > 1) invisible(task(samples[[1]]))
cat(system.time(for (data in samples) task(data))[["elapsed"]] / length(samples))
