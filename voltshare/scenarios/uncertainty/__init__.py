"""Randomness in a scenario: Monte Carlo draws of noise and of real days, and a sample of the days of a long run."""
