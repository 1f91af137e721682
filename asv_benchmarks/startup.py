"""What comes before a fit: the import, and reading a file."""

import csaga

from .common import REAL, require, text_file


def timeraw_import() -> str:
    return "import csaga"


class Reader:
    params = (["text-20k", *REAL[::3]], [1, 2])
    param_names = ("data", "threads")
    timeout = 300

    def setup(self, data: str, threads: int) -> None:
        require("load_libsvm")
        self.path = text_file(data)

    def time_read(self, data: str, threads: int) -> None:
        csaga.load_libsvm(self.path, n_threads=threads)

    def peakmem_read(self, data: str, threads: int) -> None:
        self.time_read(data, threads)
