"""Performance measures with Monte Carlo standard errors, after Morris, White and Crowther (2019)."""
