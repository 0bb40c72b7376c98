# Writes workspace.RData: two made-up data frames among things that are none. Needs haven and survival.
labelled <- data.frame(id = 1:2, time = c(1, 2))
labelled$from <- haven::labelled(c(1, 1), c(well = 1))
labelled$to <- haven::labelled(c(2, 0), c(censored = 0, dead = 2))
labelled$arm <- haven::labelled(c("a", "b"), c(drug = "a", placebo = "b"))
labelled$outcome <- survival::Surv(c(1, 2), c(1, 0))
labelled$notes <- list(1:2, "none")

states <- c("well", "ill", "dead")
long <- data.frame(id = c(1, 1, 2, 2), from = 1, to = c(2, 3), Tstart = 0, Tstop = c(1, 1, 2, 2), status = c(1, 0, 0, 0))
attr(long, "trans") <- matrix(c(NA, NA, NA, 1, NA, NA, 2, 3, NA), 3, dimnames = list(from = states, to = states))
class(long) <- c("msdata", "data.frame")

plain <- function(x) x + 1
compiled <- compiler::cmpfun(plain)
save(plain, labelled, compiled, long, states, file = "workspace.RData")
