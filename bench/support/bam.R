# For mgcv.py: fits bam to <folder>/train and predicts <folder>/test. Prints seconds and peak GB.
arguments <- commandArgs(trailingOnly = TRUE)
columns <- strsplit(arguments[2], ",")[[1]]
factors <- strsplit(arguments[3], ",")[[1]]
read_rows <- function(name, names) {
  file <- file(path <- file.path(arguments[1], name), "rb")
  on.exit(close(file))
  rows <- sapply(names, function(.) readBin(file, "double", file.size(path) / 8 / length(names)),
                 simplify = FALSE)
  # An unseen level, -1, is predicted as the first.
  rows[factors] <- lapply(rows[factors], function(codes) factor(pmax(as.integer(codes), 0L)))
  list2DF(rows)
}
train <- read_rows("train", c(columns, "target"))
suppressMessages(library(mgcv))
seconds <- system.time(
  model <- bam(as.formula(paste("target ~", arguments[4])), data = train, discrete = TRUE,
               nthreads = as.integer(arguments[5]))
)[["elapsed"]]
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
writeBin(as.vector(predict(model, read_rows("test", columns))), file.path(arguments[1], "predictions"))
cat(seconds, as.numeric(gsub("[^0-9]", "", peak)) / 1e6)
