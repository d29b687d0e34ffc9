"""Who schedules the devices, when, and on what data. Start at `rolling_horizon.py`."""
