"""Says in words what is wrong with the token at which the parser stopped."""

import re

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SEE_TABLES = ". For a table, or words as labels, see docs/tables.md"
_TOKEN = re.compile(rb"[^ \t\f\v\r\n#]*")
_LABELS = re.compile(rb"[^\s,#]*(?:[ \t\f\v]*,[ \t\f\v]*[^\s,#]+)*")
_LINE = re.compile(rb"[^\r\n#]*")


class LineError(Exception):
    """A fault at a line of one chunk, counted from 0."""

    def __init__(self, text: bytes, offset: int, cause: str) -> None:
        super().__init__(cause)
        self.line = sum(sign * text.count(end, 0, offset) for end, sign in ((b"\n", 1), (b"\r", 1), (b"\r\n", -1)))


def token_at(text: bytes, offset: int, pattern: re.Pattern[bytes] = _TOKEN) -> str:
    match = pattern.match(text, offset)
    return match[0].decode(errors="replace") if match else ""


def labels_at(text: bytes, offset: int) -> list[str]:
    """A row's labels, as they are spelled."""
    return re.split(r"\s*,\s*", token_at(text, offset, _LABELS))


def quoted(token: str) -> str:
    return ascii(token if len(token) <= 40 else token[:37] + "...")


def explain(text: bytes, offset: int, multilabel: bool, limit: int, limit_origin: str) -> str:
    line_start = max(text.rfind(b"\n", 0, offset), text.rfind(b"\r", 0, offset)) + 1
    token, line = token_at(text, offset), token_at(text, line_start, _LINE)
    shown = quoted(token)
    if "\0" in line:
        return "the line holds NUL bytes: the file is binary or damaged"
    if ":" not in line and re.search("[,;]", line):
        return (
            f"{shown} looks like CSV; a LIBSVM line is 'label index:value index:value ...'"
            + ("" if multilabel else " (several labels need multilabel=True)")
            + _SEE_TABLES
        )
    if not text[line_start:offset].strip(b" \t\f\v\xef\xbb\xbf"):
        return _label_fault(token, shown, line, multilabel)
    index, colon, value = token.partition(":")
    if not (index and value):
        is_bare = not colon and ":" not in line and len(line.split()) > 2
        hint = _SEE_TABLES if is_bare else ""
        if not colon and ":" in line and ":" not in line[: line.find(token + " ")] and re.fullmatch(NUMBER, token):
            hint = "; several labels are joined by commas, not spaces"
        return f"{shown} is a half-written pair, not index:value{hint}"
    if index == "qid":
        return f"{shown} must come straight after the label"
    if not re.fullmatch("[0-9]+", index):
        cause = "is negative" if re.fullmatch("-[0-9]+", index) else "is not a plain integer"
        return f"the index in {shown} {cause}"
    if len(index.lstrip("0")) > 18 or int(index.lstrip("0") or 0) > limit:
        return f"the index in {shown} is above the limit of {limit} set by {limit_origin}"
    return f"the value in {shown} {number_fault(value)}"


def _label_fault(token: str, shown: str, line: str, multilabel: bool) -> str:
    weighted = "label:weight is not read: keep the label alone, and give the weights as sample_weight"
    if re.match("[0-9]+:", token) and "," not in token:
        return f"the line starts with {shown}, so it has no label, or a label with a weight; {weighted}"
    if token.startswith("qid:"):
        return f"the line starts with {shown} and has no label"
    if re.match(f"{NUMBER}(,{NUMBER})*:", token):
        return f"{shown} is a label with a weight; {weighted}"
    if re.match(f"\\s*{NUMBER}(\\s*,\\s*{NUMBER})+(\\s|$)", line) and not multilabel:
        return f"the label {shown} has a decimal comma, or is several labels, which need multilabel=True"
    if multilabel and re.fullmatch(f"({NUMBER},+)+", token):
        return f"a comma in {shown} is followed by no label"
    cause = number_fault(token)
    hint = ""
    if cause == "is not a number":
        hint = "; if this is a header line, start it with #. Labels must be numbers"
        hint += _SEE_TABLES
    return f"the label {shown} {cause}{hint}"


def number_fault(text: str) -> str:
    if re.fullmatch("[-+]?(nan|inf|infinity)", text, re.IGNORECASE):
        return "is NaN or infinity"
    if "," in text and re.fullmatch(NUMBER, text.replace(",", ".")):
        return "has a decimal comma; use a point"
    return "overflows to infinity in this dtype" if re.fullmatch(NUMBER, text) else "is not a number"
