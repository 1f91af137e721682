"""What every loop shares: rows in each layout, the losses, dispatch, and the lagged kernel's state."""
