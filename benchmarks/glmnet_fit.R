# Times one multinomial L1 fit of glmnet. Arguments: the folder of arrays, alpha and the threshold.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name, kind) {
  path <- file.path(arguments[1], name)
  readBin(path, kind, file.size(path))
}
y <- read("y", "integer")
starts <- read("indptr", "integer")
X <- new("dgCMatrix", i = read("indices", "integer"), p = starts, x = read("data", "double"),
         Dim = c(length(y), length(starts) - 1L))
alpha <- as.numeric(arguments[2])
glmnet.control(fdev = 0, devmax = 1)
# It diverges unless it comes down a path from the top. pmax bounds the size of its dense result.
top <- max(abs(crossprod(X, scale(model.matrix(~ factor(y) - 1), scale = FALSE)))) / length(y)
seconds <- system.time(fit <- glmnet(
  X, factor(y), family = "multinomial", lambda = exp(seq(log(top), log(alpha), length.out = 10)),
  standardize = FALSE, thresh = as.numeric(arguments[3]), maxit = 1e7, pmax = min(ncol(X), length(y))
))[["elapsed"]]
last <- length(fit$lambda)
weights <- do.call(cbind, lapply(fit$beta, function(beta) beta[, last, drop = FALSE]))
margins <- sweep(as.matrix(X %*% weights), 2, fit$a0[, last], "+")
loss <- mean(log(rowSums(exp(margins))) - margins[cbind(seq_along(y), y + 1L)])
cat(seconds, format(loss + alpha * sum(abs(weights@x)), digits = 15))
