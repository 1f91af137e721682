"""Pictures of a search and of a path, for Python and for the command."""
