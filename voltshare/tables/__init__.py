"""Files, sheets, numbers, headings, units and time stamps. It knows nothing of grids. Start at `table.py`."""
