"""Compare what was read with OpenDSS's own solution of the unaltered script. Start at `differences.py`."""
