"""Loops that check and copy X."""
