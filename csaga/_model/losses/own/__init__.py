"""A loss that the user has written as one C function."""
