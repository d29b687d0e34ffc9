"""A study's jobs, workers, storage and statistics. Start at `jobs.py`."""
