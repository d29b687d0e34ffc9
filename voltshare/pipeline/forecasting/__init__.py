"""What agents know ahead of a step: load, solar, prices and voltage margins. Start at `forecasts.py`."""
