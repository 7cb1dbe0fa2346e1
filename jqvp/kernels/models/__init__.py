"""How the slopes are made up of coefficients: Gaussian factors in, coefficients out."""
