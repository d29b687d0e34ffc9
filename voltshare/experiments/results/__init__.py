"""A run's summary and tables, and their files on disk. Start at `summary.py`."""
