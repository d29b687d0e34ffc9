"""Scenario files, populations, profiles, draws and the bundled cases. Start at `config.py`, then `scenario.py`."""
