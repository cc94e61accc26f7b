"""What Gaussians and autoregressions share: their densities, statistics and M-step."""
