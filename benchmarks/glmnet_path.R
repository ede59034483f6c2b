# Fit one path with glmnet. Arguments: a folder of raw doubles, the family, the threshold, alpha.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmnet))
folder <- arguments[1]
family <- arguments[2]
load <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
store <- function(values, name) writeBin(as.double(values), file.path(folder, name))

shape <- load("shape")
X <- if (file.exists(file.path(folder, "starts"))) {
  Matrix::sparseMatrix(i = load("rows"), p = load("starts"), x = load("X"), dims = shape, index1 = FALSE)
} else {
  matrix(load("X"), shape[1])
}
y <- load("y")
if (family == "cox") y <- do.call(survival::Surv, unname(split(y, ceiling(seq_along(y) / shape[1]))))
lambdas <- load("lambdas")

glmnet.control(fdev = 0, devmax = 1)
times <- c()
while (length(times) < 3 && sum(times) < 1) {
  times <- c(times, system.time(
    fit <- glmnet(X, y, family, lambda = lambdas, standardize = FALSE,
                  alpha = as.double(arguments[4]), thresh = as.double(arguments[3]), maxit = 1e7)
  )[["elapsed"]])
}

blocks <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
entries <- do.call(rbind, lapply(seq_along(blocks), function(class) {
  stored <- Matrix::summary(blocks[[class]])
  cbind(stored$j - 1, (stored$i - 1) * length(blocks) + class - 1, stored$x)
}))
store(entries, "coef")
store(if (is.null(fit$a0)) 0 * fit$lambda else fit$a0, "intercept")
store(c(min(times), length(blocks)), "summary")
