# Lets Cython treat csaga as a package: from csaga cimport cython_api
