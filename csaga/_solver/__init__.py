"""How it is solved: the solve loop, the textbook runners and the automatic mode."""
