"""Participants, designs, settlement, the checks, and the protocol of one interval. Start at `protocol.py`."""
