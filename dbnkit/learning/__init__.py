"""EM, its starting values, and the comparison of fitted models."""
