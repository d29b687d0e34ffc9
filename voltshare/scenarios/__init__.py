"""Scenario files and tables, synthetic populations, profiles and bundled cases."""
