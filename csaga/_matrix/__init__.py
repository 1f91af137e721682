"""One matrix in one place: its checks, its layouts, and the orders of its rows."""
