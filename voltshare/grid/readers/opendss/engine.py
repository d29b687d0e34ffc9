"""Access the OpenDSS engine of `dss-python`: use its tokeniser, and read its elements."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice, takewhile
from typing import Any

from voltshare.grid.opendss_engine import new_engine

DssParameter = tuple[str, str]  # a parameter's name, which may be blank, and its value
_AT_SIGN = "\x01"  # stands in for @ while a text is split
_PLAIN_ROW = re.compile(r"[\w.,:+ \t-]*")


class DssLanguage:
    """The commands, options, classes and properties that OpenDSS knows, and its tokeniser.

    Names are in lower case, and in the order in which OpenDSS tries an abbreviation against them.
    """

    def __init__(self) -> None:
        self._engine = new_engine()
        self._parser, executive = self._engine.Parser, self._engine.Executive
        self.commands = [executive.Command(index + 1).lower() for index in range(executive.NumCommands)]
        self.options = [executive.Option(index + 1).lower() for index in range(executive.NumOptions)]
        self.classes = [name.lower() for name in self._engine.Classes]
        self.properties = cache(self._properties)

    def tokenise(self, line: str) -> list[DssParameter]:
        """Split a line into (name, value) pairs, without its comment. A blank value ends it, as in OpenDSS."""
        return [(name.lower(), value) for name, value in takewhile(lambda pair: pair[1], self._tokens(line))]

    def cells(self, row: str, count: int) -> list[str]:
        """Return the first `count` cells of a data file's row, split as OpenDSS splits it. A missing cell is blank."""
        if _PLAIN_ROW.fullmatch(row):  # the tokeniser gives the same cells, but is slow for a year of values
            return (re.split(r"\s*,\s*|\s+", row.strip()) + [""] * count)[:count]
        return [value for _, value in islice(self._tokens(row), count)]

    def _tokens(self, text: str) -> Iterator[DssParameter]:
        """Yield the (name, value) pairs of a text, and then blank ones without end."""
        # The tokeniser crashes the process on a word that starts with @, which it would look up as a variable.
        self._parser.CmdString = text.replace("@", _AT_SIGN)
        while True:
            yield self._parser.NextParam.replace(_AT_SIGN, "@"), self._parser.StrValue.replace(_AT_SIGN, "@")

    def _properties(self, dss_class: str) -> list[str]:
        """Return the property names of a class. Only an object can list them, so a sample object is created."""
        self._engine.Text.Command = "clear"
        self._engine.Text.Command = "new circuit.sample"
        with suppress(Exception):  # a control raises an error as it has nothing to act on, but is still created
            self._engine.Text.Command = f"new {dss_class}.sample"
        return [name.lower() for name in self._engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames]


def full_keyword(word: str, names: Sequence[str]) -> str | None:
    """Return the name that equals `word`, or else the first that starts with it, or None. Letter case is ignored."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def activate_each(collection: Any) -> Any:
    """Make each enabled element of one of the engine's collections active in turn, and yield the collection."""
    has_element = collection.First
    while has_element:
        yield collection
        has_element = collection.Next


def get_property(engine: Any, name: str) -> str:
    """Return a property of the active element, as text."""
    return engine.ActiveCircuit.ActiveCktElement.Properties(name).Val
