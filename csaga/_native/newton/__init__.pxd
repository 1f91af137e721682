# Lets Cython treat this folder as a package.
