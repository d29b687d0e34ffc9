"""The Mesa model and its agents. Start at `model.py`."""
