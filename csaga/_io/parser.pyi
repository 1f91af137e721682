from typing import Any

NO_QUERY: int

def parse(
    text: bytes, value_type: Any, index_type: Any, multilabel: bool, may_lack_label: bool, max_index: int
) -> tuple[Any, ...]: ...
