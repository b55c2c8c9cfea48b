# Writes phenobarb.json. Run it in this folder: Rscript phenobarb.R
library(nlme)
doses <- as.data.frame(Phenobarb)[!is.na(Phenobarb$dose), ]
samples <- as.data.frame(Phenobarb)[!is.na(Phenobarb$conc), c("Subject", "time", "conc")]
summed <- function(id, time, lCl, lV) {
  since <- outer(time, doses$time, "-")
  own <- outer(as.character(id), as.character(doses$Subject), "==") & since > 0
  drop((own * exp(-exp(lCl - lV) * pmax(since, 0))) %*% doses$dose) / exp(lV)
}
fit <- nlme(conc ~ summed(Subject, time, lCl, lV), samples, fixed = lCl + lV ~ 1,
            random = pdDiag(lCl + lV ~ 1), groups = ~Subject, start = c(-5, 0))
writeLines(sprintf('{"params": [%s], "llf": %.4f}', toString(signif(fixef(fit), 7)), logLik(fit)),
           "phenobarb.json")
