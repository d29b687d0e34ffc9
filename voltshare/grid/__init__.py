"""Feeders: reading them, the branch-flow equations and the AC check."""
