"""Better guesses at the dual point, from which a check makes its proof."""
