"""Other ways to clear the same market, and the planner. One file for each; start at `misocp.py`."""
