"""Runs, comparisons, studies, result files, figures and reports."""
