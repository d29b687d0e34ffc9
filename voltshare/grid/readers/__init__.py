"""One file for each format of grid. `sources.py` picks among them."""
