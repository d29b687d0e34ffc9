"""The paper's upper layer: the U-ESM's search over the curves, ties and diagnosis. Start at `clear.py`."""
