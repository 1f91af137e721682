"""The losses. Each owns all that is special to it: start with loss.py."""
