"""Split headings and titles into words, and look up their meanings in the multilingual `vocabulary.toml`."""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from pathlib import Path

_DATA = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_SYMBOLS = {"ω": "ohm", "μ": "u", "/": " per ", "%": " percent ", "¢": " ct ", **dict.fromkeys("€$£¥₹", " money ")}
_LONGEST_ENTRY = 4  # words
UNKNOWN = "unknown"
ZONES: dict[str, tuple[float, str]] = {name: (hours, zone) for name, (hours, zone) in _DATA["zones"].items()}


def without_accents(text: str) -> str:
    """Remove the accents from a text's letters: `Zähler` becomes `Zahler`."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


@lru_cache(maxsize=10_000)
def split_words(heading: str) -> tuple[str, ...]:
    """Split a heading into lower-case words without accents. Symbols become words: `/` is `per`, and `A+` `aplus`."""
    text = re.sub(r"\b([AR])\+|\+([AR])\b", r" \1\2plus ", heading)
    text = re.sub(r"\b([AR])[-−–](?!\w)|(?<!\w)[-−–]([AR])\b", r" \1\2minus ", text)
    text = without_accents(text.lstrip("%# ")).replace("GBp", "pence").lower()
    for symbol, word in _SYMBOLS.items():
        text = text.replace(symbol, word)
    return tuple(re.findall(r"[^\W_]+", text))


def compact_key(heading: str) -> str:
    """Join a heading's words into a key for comparison, so that `Load (kW)` and `load_kw` are equal."""
    return "".join(split_words(heading))


def split_tokens(text: str) -> tuple[str, ...]:
    """Split a text like `split_words`, and also within `SpotPriceEUR` and `usagekWh`."""
    text = re.sub(r"(?<=[A-Za-z])(?=kW)|(?i:(?<=[a-z]{3})(?=[km]wh?\b))", " ", text)
    return split_words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))


def _entries(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",")]


@cache
def word_list(name: str) -> tuple[str, ...]:
    """Return the entries of one of the vocabulary's lists or meanings."""
    return tuple(_entries((_DATA["meanings"] | _DATA["lists"])[name]))


def column_aliases(column: str) -> str:
    """Return a column's other names from the vocabulary, in the form that `ColumnSpec.aliases` takes."""
    return " ".join(map(compact_key, _entries(_DATA["columns"][column])))


@cache
def _meanings_by_entry() -> dict[tuple[str, ...], set[str]]:
    by_entry: dict[tuple[str, ...], set[str]] = {}
    for meaning, text in _DATA["meanings"].items():
        for entry in _entries(text):
            by_entry.setdefault(split_words(entry), set()).add(meaning)
    return by_entry


def token_meanings(tokens: tuple[str, ...]) -> frozenset[str]:
    """Return the meanings of these words. The longest entry wins. Numbers have none, and other words give `UNKNOWN`."""
    by_entry, meanings, start = _meanings_by_entry(), set[str](), 0
    while start < len(tokens):
        size = next((size for size in range(_LONGEST_ENTRY, 1, -1) if tokens[start : start + size] in by_entry), 1)
        entry = tokens[start : start + size]
        if entry in by_entry:
            meanings |= by_entry[entry]
        elif not entry[0].isdigit():
            meanings.add(UNKNOWN)
        start += len(entry)
    return frozenset(meanings)


def mentions(text: str, list_name: str) -> bool:
    """Return whether a text contains an entry of one of the vocabulary's lists, as whole words."""
    spaced = f" {' '.join(split_words(text))} "
    return any(f" {' '.join(split_words(entry))} " in spaced for entry in word_list(list_name))


@cache
def month_number(name: str) -> int | None:
    """Return the only month whose name starts with `name`, or None. `name` is in lower case, without accents."""
    months = {
        int(month) for month, text in _DATA["months"].items() for entry in _entries(text) if entry.startswith(name)
    }
    return months.pop() if len(months) == 1 else None
