"""Prosumer arrays, best-response curves, clearing methods and settlement."""
