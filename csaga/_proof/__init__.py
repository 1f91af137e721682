"""The proof of an answer: the duality gap, and the dual points that it needs."""
