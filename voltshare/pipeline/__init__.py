"""The stages of one step, from its inputs to its record, which every kind of run uses. Start at `stages.py`."""
