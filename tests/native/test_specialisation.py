"""Each copy of a hot loop holds the whole loop. If it called a shared function instead, that one would test the
layout for each entry, and use no AVX2."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import csaga

MODULES = sorted(Path(csaga.__file__).parent.rglob("*.so"))
DISPATCHING = {
    source.stem
    for source in (Path(__file__).parents[2] / "csaga").rglob("*.pyx")
    if re.search("(LAYOUT|GENERAL)_LOOP", source.read_text())
}
pytestmark = [
    pytest.mark.skipif(not shutil.which("objdump"), reason="needs objdump"),
    pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="reads x86-64 ELF"),
    pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer's build is not optimised"),
]


def functions(module):
    text = subprocess.check_output(["objdump", "--disassemble", "--no-show-raw-insn", module], text=True)
    return dict(re.findall(r"^\w+ <(.+)>:\n((?:.+\n)*)", text, re.MULTILINE))


@pytest.mark.parametrize("name", sorted(DISPATCHING))
def test_each_copy_inlines_all_that_it_calls(name):
    code = functions(next(module for module in MODULES if module.name.startswith(f"{name}.")))
    copies = {copy: body for copy, body in code.items() if re.fullmatch(r"[a-z]\w+_(\d|widest|baseline)(\..*)?", copy)}
    assert copies
    for copy, body in copies.items():
        targets = set(re.findall(r"(?:call|jmp)\w* +\w+ <([^>+]+)>", body))
        # A compiler may fold equal copies into one, and the C library's functions come through the PLT.
        assert not {target for target in targets - set(copies) if not target.endswith("@plt")}, copy
    assert "vfmadd" in "".join(copies.values())
