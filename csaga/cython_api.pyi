# This module has no Python names. Its C functions are declared in cython_api.pxd.
