"""Loops behind the objective, the gradient and the duality gap."""
