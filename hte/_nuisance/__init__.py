"""What is fitted on the way to an effect: the basis, outcome regressions and the propensity."""
