"""The suite that `asv run` times at each commit."""
