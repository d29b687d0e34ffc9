"""Turn weather files into the solar power of each roof, with the readers and models of pvlib. Start at `roofs.py`."""
