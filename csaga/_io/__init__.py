"""Files: the LIBSVM reader with its parser, and atomic writes."""
