# For many_rows.py: fits mgcv's bam to <folder>/train, predicts <folder>/test, prints the fit's seconds.
arguments <- commandArgs(trailingOnly = TRUE)
columns <- strsplit(arguments[2], ",")[[1]]
read_rows <- function(name, names) {
  path <- file.path(arguments[1], name)
  values <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
}
train <- read_rows("train", columns)
suppressMessages(library(mgcv))
seconds <- system.time(
  model <- bam(as.formula(paste("bs ~", arguments[3])), data = train, discrete = TRUE,
               nthreads = as.integer(arguments[4]))
)[["elapsed"]]
predictions <- predict(model, read_rows("test", setdiff(columns, "bs")))
writeBin(as.vector(predictions), file.path(arguments[1], "predictions"))
cat(seconds)
