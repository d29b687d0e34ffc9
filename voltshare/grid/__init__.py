"""The network, its limits, its power flow and pandapower's check. Start at `network.py`, then `tree.py`."""
