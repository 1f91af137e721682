# This module has no Python names. Its C functions are declared in stamped.pxd.
