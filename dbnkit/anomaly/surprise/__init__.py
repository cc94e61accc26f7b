"""The surprise score: predictive terms, summed over windows and calibrated on the fleet."""
