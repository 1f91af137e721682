"""Puts the race's tables into the manual, each between `<!-- race: NAME -->` and `<!-- end -->`."""

import re
import shutil
from pathlib import Path

_BLOCK = re.compile(r"(<!-- race: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def publish(results: Path, project: Path) -> None:
    """Changes nothing unless the results have every table that the pages name."""
    texts = {page: page.read_text("utf-8") for page in (project / "README.md", project / "docs" / "benchmarks.md")}
    names = {block[2] for text in texts.values() for block in _BLOCK.finditer(text)}
    if missing := sorted(name for name in names if not (results / f"{name}.md").exists()):
        raise SystemExit(f"nothing was published: {results} lacks {', '.join(missing)}")

    def filled(block: re.Match[str]) -> str:
        return f"{block[1]}\n{(results / f'{block[2]}.md').read_text('utf-8')}\n{block[3]}"

    shutil.copy(results / "race.png", project / "docs" / "images")
    for page, text in texts.items():
        page.write_text(_BLOCK.sub(filled, text), "utf-8")
