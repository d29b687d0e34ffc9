"""The Mesa model and its prosumer, L-ESM and U-ESM agents. Start at `model.py`."""
