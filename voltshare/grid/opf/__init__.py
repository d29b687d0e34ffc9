"""The branch-flow program, the paper's (1b) to (1h), and its two solvers. Start at `branch_flow.py`."""
