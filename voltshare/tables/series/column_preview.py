"""Preview a time series column by its heading and first cells, to decide its role before the whole table is read."""

import re
from dataclasses import dataclass
from functools import cached_property

from voltshare.tables import advice
from voltshare.tables.columns.numbers import is_number
from voltshare.tables.columns.units import text_meanings
from voltshare.tables.table_settings import ALL_VALUES, ColumnSettings, with_qualifiers
from voltshare.tables.vocabulary import UNKNOWN, word_list

MISSING = frozenset(("", *map(str.lower, word_list("missing"))))
_ONLY = "only "


@dataclass(frozen=True, eq=False)
class ColumnPreview:
    """A column's position, heading and first cells, with any meaning that the scenario states for it."""

    position: int
    heading: str  # its heading in the file
    name: str  # how a scenario refers to it: by its heading, or as `column 3`
    stated_meaning: str | None  # what the scenario calls it
    sample: list[str]  # its first distinct cells, without blanks

    @property
    def effective_heading(self) -> str:
        """The meaning that the scenario states, or else the heading in the file."""
        return self.stated_meaning or self.heading

    @cached_property
    def meanings(self) -> frozenset[str]:
        """The vocabulary's meanings of the words in the effective heading."""
        return text_meanings(self.effective_heading)

    @cached_property
    def name_meanings(self) -> frozenset[str]:
        """The meanings of the effective heading without the part in brackets."""
        return text_meanings(without_brackets(self.effective_heading))

    def is_called(self, meaning: str) -> bool:
        """Return whether the heading, outside its brackets, has this meaning and no unknown word."""
        return meaning in self.name_meanings and UNKNOWN not in self.name_meanings

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the first 20 distinct cells are numbers. An empty column counts as numeric."""
        return 2 * sum(map(is_number, self.sample[:20])) >= len(self.sample[:20])

    @property
    def filter_value(self) -> str | None:
        """The value that a row must have in this column, if the scenario filters rows by `only <value>`, or None."""
        return (
            self.stated_meaning.removeprefix(_ONLY)
            if self.stated_meaning and self.stated_meaning.startswith(_ONLY)
            else None
        )

    def filter_options(self) -> list[tuple[str, str]]:
        """Return options for advice, each of which keeps only the rows with one of this column's values."""
        return [(self.name, _ONLY + cell) for cell in self.sample[:20]]


# In a table with a row for each day, this stands for all the columns of time slots together.
ALL_SLOTS = ColumnPreview(-1, "the times of day", ALL_VALUES, None, [])


@dataclass(frozen=True)
class ColumnQuestion:
    """Advice that asks for more detail on one column, and keeps the `statement` that the scenario already makes."""

    settings: ColumnSettings = ColumnSettings()
    name: str = ""
    statement: str = ""

    def ask(self, *qualifiers: str) -> str:
        """Return advice that asks which of these qualifiers, such as units or time zones, applies to the column."""
        return self.settings.ask_meaning(
            self.name, *(with_qualifiers(self.statement, qualifier) for qualifier in qualifiers)
        )

    def advise(self, qualifier: str) -> str:
        """Return advice to add this qualifier to the column's meaning."""
        return self.settings.advise_meaning(self.name, with_qualifiers(self.statement, qualifier))

    def toml_line(self, qualifier: str) -> str:
        """Return the line of TOML that adds this qualifier, for use in a note."""
        return advice.toml_line(self.name, with_qualifiers(self.statement, qualifier))


def without_brackets(text: str) -> str:
    """Remove the bracketed parts of a heading: `mill (roof) export (kW)` becomes `mill export`."""
    shorter = re.sub(r"\s*[(\[][^()\[\]]*[)\]]", "", text)
    return text if shorter == text else without_brackets(shorter)
