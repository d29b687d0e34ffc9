"""The interactive page of `voltshare explore`. It needs the extra `explore`. Start at `server.py`."""
