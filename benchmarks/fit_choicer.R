# Times choicer as timing.py times the others, and prints a line of JSON.
# Rscript fit_choicer.R AVAILABLE_ROWS.csv MODEL SECONDS

arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(choicer))
data <- data.table::fread(arguments[1])
variables <- setdiff(names(data), c("case", "alt", "chosen", "nest"))

timed <- function() {
  started <- Sys.time()
  fit <- suppressMessages(if (arguments[2] == "nested") {
    run_nestlogit(data, "case", "alt", "chosen", variables, "nest")
  } else {
    run_mnlogit(data, "case", "alt", "chosen", variables)
  })
  stopifnot(all(diag(vcov(fit)) > 0))
  c(as.numeric(Sys.time() - started, units = "secs"), as.numeric(logLik(fit)))
}

first <- timed()
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
repeats <- c()
while (first[1] < 30 && length(repeats) < 25 && sum(repeats) < as.numeric(arguments[3])) {
  repeats <- c(repeats, timed()[1])
}
cat(sprintf(
  '\n{"first": %f, "seconds": %f, "megabytes": %f, "llf": %f, "version": "%s"}\n',
  first[1], median(if (length(repeats)) repeats else first[1]),
  as.numeric(gsub("\\D", "", peak)) / 1024, first[2], packageVersion("choicer")
))
