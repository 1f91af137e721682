"""penalty.py is what the solver asks. The other files each hold one kind of non-smooth term."""
