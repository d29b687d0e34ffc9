"""The paper's lower layer: offers, their equilibrium, and the curves that L-ESMs bid. Start at `equilibrium.py`."""
