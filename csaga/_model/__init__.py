"""What is minimised: the losses, the penalties, and a problem that joins them to the data."""
