"""What the census models with several effects share on the Bayesian side."""
