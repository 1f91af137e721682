"""SAGA epochs on the working set, in the order that the user chose."""
