"""The library's messages speak of Python's keywords. The command's speak of its flags."""

import argparse
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

_KEYWORDS = (
    "step_size max_iter l1_ratio random_state max_table_bytes n_features max_index n_jobs n_threads multi_class "
    "max_copy_bytes lock_free min_count half_life "
    "class_weight feature_groups group_outputs"
).split()
# These are plain words too, so they count as flags only where they are used as keywords.
_WORDS = "alpha tol gamma epsilon method order loss scoring fractions offset prune power quantile bounds".split()
_WORDS += ["categorical", "text", "ignore"]
_FILES = "model init update output validation plot weights offset exposure feature_names feature_groups".split()
_PHRASES = {
    "multilabel=True": "--multilabel",
    "lock_free=True": "--lock-free",
    "positive=True": "--positive",
    "group_outputs=True": "--group-outputs",
    "standardize=True": "--standardize",
    "zero_based=False": "--index-base 1",
    "as sample_weight": "with --weights",
    "sample_weight": "--weights",
    "use a regressor": "add --loss squared_error",
    ", and no penalty_factor of 0": "",
    "set alpha": "set --alpha",
    "warm_start": "--init",
    "partial_fit": "--update",
    "a warm start makes": "--init makes",
}
_ELSEWHERE = {  # what other commands say instead of a flag that only train has
    "predict": {
        "which need multilabel=True": "but the model has one label for each row",
        ", and give the weights as sample_weight": "",
        " set by max_index, which can be raised": "",
    },
    "pack": {", and give the weights as sample_weight": ", and give the weights to train"},
    "compare": {
        "which need multilabel=True": "which compare does not take",
        ", and give the weights as sample_weight": "",
    },
}


class UsageError(ValueError):
    """A bad value of an option, as opposed to bad data."""


@contextmanager
def checking_usage() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None


def in_flags(message: str, arguments: argparse.Namespace) -> str:
    """File names, and what is quoted from a file, stay as they are."""
    phrases = {**_PHRASES, **_ELSEWHERE.get(arguments.command, {})}
    names = [getattr(arguments, name, None) for name in _FILES]
    kept = sorted(filter(None, [*names, *getattr(arguments, "data", [])]), key=len, reverse=True)
    pattern = "|".join(
        [
            *(rf"(?<![\w-]){re.escape(name)}(?=, line |: | is | has )" for name in kept),
            *map(re.escape, sorted(phrases, key=len, reverse=True)),
            rf"(?<![\w-])(?P<name>{'|'.join(_KEYWORDS + _WORDS)})=(?:'(?P<quoted>[^']*)'|(?P<value>[^\s,]*\w))",
            rf"(?<![\w-])(?P<bare>(?:{'|'.join(_KEYWORDS)})\b|(?:{'|'.join(_WORDS)})(?= must| has the| needs a loss))",
            r"\bcolumn (?P<column>\d+)(?: of X)?",
            r"(?<!\w)'[^']*'",
        ]
    )

    def reworded(found: re.Match[str]) -> str:
        if found["column"] and hasattr(arguments, "first_index"):
            return f"feature {int(found['column']) + arguments.first_index}"
        if (name := found["name"] or found["bare"]) is None:
            return phrases.get(found[0], found[0])
        value = shlex.quote(found["quoted"]) if found["quoted"] else found["value"]
        return f"--{name.replace('_', '-')} {value or ''}".rstrip()

    return re.sub(pattern, reworded, " ".join(message.split("\n")))
