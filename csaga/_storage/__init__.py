"""Where the rows live, and the copies that are made of them. Start with store.py."""
