"""The default Greeks, which a signature can name without importing the rest of the package."""

STANDARD = ("delta", "gamma", "vega", "rho", "theta")
