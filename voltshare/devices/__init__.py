"""What keeps state from one interval to the next, and makes offers from it. Start at `device.py`."""
