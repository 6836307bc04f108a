# The R peers. Usage: Rscript peers.R PEER TASK FOLDER SECONDS
# The protocol is that of benchmarks/worker.py. Exit status 3 means that a package is missing.

arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
folder <- arguments[3]
for (package in strsplit(peer, "+", fixed = TRUE)[[1]]) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
}

table_of <- function(name) {
  path <- file.path(folder, paste0(name, ".csv"))
  if (file.exists(path)) read.csv(path)
}
data <- table_of("data")
population <- table_of("population")
census <- table_of("census")
sets <- table_of("sets")
fixed <- y ~ x1 + x2 + x3 + x4
covariates <- ~ x1 + x2 + x3 + x4
poverty_line <- 2

# hbsae's cross-validation and full covariance matrix are extra work that we do not do.
hbsae_area <- function(y, variances, design, method) {
  fSAE.Area(y, variances, design, method = method, silent = TRUE, CV = FALSE, full.cov = FALSE)
}
hbsae_unit <- function(method) {
  means <- model.matrix(covariates, population)
  rownames(means) <- population$area
  fSAE.Unit(data$y, model.matrix(covariates, data), factor(data$area), Xpop = means, fpc = FALSE,
            method = method, silent = TRUE, CV = FALSE, full.cov = FALSE)
}
hbsae_answers <- function(fit) list(estimate = EST(fit), naive_mse = MSE(fit), variance = MSE(fit))

tasks <- list(
  mgcv = list(
    mapped_counts = function() {
      pairs <- table_of("neighbours")
      data$place <- data$own <- factor(data$area)
      map <- list(nb = split(pairs$other, factor(pairs$area, levels(data$place))))
      model <- update(fixed, ~ . + offset(log(n)) + s(place, bs = "mrf", xt = map) + s(own, bs = "re"))
      # gam refuses more coefficients than rows, so rows are split and padded, to the same likelihood.
      halves <- transform(rbind(data, data), n = n / 2, y = c(floor(data$y / 2), ceiling(data$y / 2)))
      halves <- rbind(halves, transform(data[1:10, ], n = 1e-9, y = 0))
      environment(model) <- environment()
      fit <- gam(model, poisson, halves, method = "REML")
      list(estimate = (fit$linear.predictors - log(halves$n))[seq_len(nrow(data))])
    }
  ),
  sae = list(
    space_time = function() {
      areas <- max(data$area)
      links <- matrix(0, areas, areas)
      links[as.matrix(table_of("neighbours"))] <- 1
      fit <- eblupSTFH(fixed, areas, nrow(data) / areas, D, links / rowSums(links), data = data)
      list(estimate = fit$eblup)
    },
    area_reml = function() {
      fit <- mseFH(fixed, D, data = data)
      list(estimate = fit$est$eblup, mse = fit$mse)
    },
    spatial_reml = function() {
      links <- matrix(0, nrow(data), nrow(data))
      links[as.matrix(table_of("neighbours"))] <- 1
      fit <- mseSFH(fixed, D, links / rowSums(links), data = data)
      list(estimate = fit$est$eblup, mse = fit$mse)
    },
    bootstrap = function() {
      # sae always predicts a finite-population mean: a vast population makes it the model mean.
      set.seed(1)
      capture.output(fit <- suppressMessages(pbmseBHF(
        fixed, area, meanxpop = population[c("area", "x1", "x2", "x3", "x4")],
        popnsize = data.frame(population$area, 1e9), B = 200, data = data
      )))
      list(estimate = fit$est$eblup$eblup, mean_mse = mean(fit$mse$mse))
    },
    head_count = function() {
      set.seed(1)
      capture.output(fit <- suppressMessages(pbmseebBHF(
        fixed, area, Xnonsample = as.matrix(census[c("area", "x1", "x2", "x3", "x4")]), B = 200,
        MC = 50, data = data, indicator = function(y) mean(y < poverty_line)
      )))
      list(estimate = fit$est$eb$eb, mean_mse = mean(fit$mse$mse))
    }
  ),
  emdi = list(
    # emdi always computes ten indicators. It runs 10 replicates, and its time is scaled to 200.
    head_count = function() {
      capture.output(fit <- suppressMessages(ebp(
        fixed, census, "area", data, "area", L = 50, threshold = poverty_line,
        transformation = "log", MSE = TRUE, B = 10, seed = 1
      )))
      rows <- order(as.numeric(as.character(fit$ind$Domain)))
      list(estimate = fit$ind$Head_Count[rows])
    }
  ),
  hbsae = list(
    area_reml = function() {
      hbsae_answers(hbsae_area(data$y, data$D, model.matrix(covariates, data), "REML"))
    },
    area_bayes = function() {
      hbsae_answers(hbsae_area(data$y, data$D, model.matrix(covariates, data), "HB"))
    },
    unit_reml = function() hbsae_answers(hbsae_unit("REML")),
    unit_bayes = function() hbsae_answers(hbsae_unit("HB"))
  ),
  metafor = list(
    area_reml = function() list(estimate = blup(rma(fixed, D, data = data))$pred)
  ),
  lme4 = list(
    unit_reml = function() {
      fit <- lmer(update(fixed, ~ . + (1 | area)), data, control = lmerControl(calc.derivs = FALSE))
      list(estimate = predict(fit, population))
    }
  ),
  glmmTMB = list(
    binomial_beta = function() {
      fit <- glmmTMB(update(fixed, cbind(y, n - y) ~ .), data, family = betabinomial)
      list(coefficients = fixef(fit)$cond, precision = sigma(fit))
    }
  ),
  "sae+hbsae" = list(
    study = function() {
      ones <- matrix(1, nrow(data), dimnames = list(seq_len(nrow(data)), "intercept"))
      list(
        mse = sapply(sets, function(y) mseFH(y ~ 1, D, data = data.frame(y, D = data$D))$mse),
        variance = sapply(sets, function(y) MSE(hbsae_area(y, data$D, ones, "HB")))
      )
    }
  )
)

task <- tasks[[peer]][[arguments[2]]]
budget <- as.numeric(arguments[4])
cpu <- function() sum(proc.time()[1:2])
timed <- function(calls) {
  start <- cpu()
  for (call in seq_len(calls)) answers <<- task()
  (cpu() - start) / calls
}

# R's clock ticks in milliseconds, so a quick task is timed in runs of several calls.
seconds <- timed(1)
if (seconds < 10 * budget) {
  calls <- if (seconds > 1) 1 else ceiling(0.1 / max(timed(1), 0.001))
  seconds <- c()
  while (length(seconds) < 3 || sum(seconds) * calls < budget) seconds <- c(seconds, timed(calls))
}

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status")
peak <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE))) / 1024
found <- c(answers, list(seconds = seconds, peak_megabytes = peak))
writeLines(
  paste(names(found), sapply(found, function(x) paste(sprintf("%.17g", x), collapse = " "))),
  file.path(folder, "found.txt")
)
