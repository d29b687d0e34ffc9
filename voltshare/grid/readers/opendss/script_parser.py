"""Parse an OpenDSS script into commands that only build its circuit.

A script can write files and start programs, so the engine never sees it. OpenDSS's own tokeniser splits each line into
parameters. A command that builds the circuit is reassembled from those parameters, with every abbreviation expanded.
All other commands are skipped. The meaning of a command is left to the engine.
"""

import posixpath
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from voltshare.errors import InputError, listing, suggest
from voltshare.grid.readers.opendss.data_files import read_coordinates
from voltshare.grid.readers.opendss.engine import DssLanguage, DssParameter, full_keyword
from voltshare.grid.readers.opendss.properties import FILLED_POINTS, PropertyParser
from voltshare.grid.readers.opendss.script_files import DssCommand, DssScript, ScriptFolder, join_path
from voltshare.tables.files.input_file import InputFile, check_count

_MAX_LINES, _MAX_DEPTH = 2_000_000, 30
_FORWARDED_COMMANDS = (
    *("clear", "enable", "disable", "open", "close"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist"),
)
# These commands would change the circuit, but write files or need meters to do so. They raise an error.
_UNSUPPORTED_COMMANDS = (
    *("allocateloads", "estimate", "capacity", "reduce", "makeposseq"),
    *("distribute", "reconductor", "rephase", "remove", "obfuscate"),
)
_FORWARDED_OPTIONS = (
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel"),
    *("longlinecorrection", "loadmult", "genmult", "year", "%growth", "maxcontroliter"),
    *("defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
    *("maxiterations", "allocationfactors", "cfactors", "allowduplicates", "cktmodel", "loadmodel"),
)
_METER_CLASSES = ("monitor", "energymeter", "sensor")
_TIME_MODES = {"y": "yearly", "da": "daily", "du": "duty"}  # by the letters that OpenDSS looks at
_ENCODING_BYTES = b"\0\xef\xbb\xbf\xfe\xff"  # those that a byte order mark and UTF-16 add to plain text
_SCRIPT_LINE = re.compile(rb"^[ \t]*(new\s+(object\s*=\s*)?\W?circuit\.|(redirect|compile)\s+\S*[\w.])", re.I | re.M)


def is_script(file: InputFile) -> bool:
    """Return whether a file is an OpenDSS script: by its extension, or by a line that only a script would have."""
    return file.suffix == ".dss" or bool(_SCRIPT_LINE.search(file.open().read(2**22).translate(None, _ENCODING_BYTES)))


def read_script(master: InputFile) -> DssScript:
    """Parse a master file and the files that it refers to, and return the commands that build the circuit."""
    parser = _ScriptParser(master)
    parser.parse_file(master, "")
    notes = parser.set_frequency_first()
    for name, stated in parser.objects.items():
        if 0 < float(stated.get(FILLED_POINTS, 0)) < float(stated.get("npts", 0)):
            raise InputError(f"{master.name}: {name} has its npts raised after its values. Put npts before them.")
    for text, names in (
        ("some of its paths do not exist here, so these files are read in their place", parser.folder.substitutes),
        *parser.properties_by_note.items(),
        ("these parts of the script are not run", parser.skipped),
    ):
        notes += [f"{text}: {listing(names)}."] if names else []
    return DssScript(
        master.name,
        master.content,
        unpacked_name=master.unpacked_name,
        included_files=parser.folder.included_files,
        commands=tuple(parser.commands),
        with_rating=parser.objects_with("normamps"),
        with_pf=parser.objects_with("pf"),
        with_kvar=parser.objects_with("kvar"),
        stated_mode=parser.time_mode,
        implied_mode=next(filter(parser.objects_with, _TIME_MODES.values()), ""),
        coordinates=parser.coordinates,
        notes=tuple(f"{master.name}: {note}" for note in notes),
    )


class _ScriptParser:
    """The state of the parser as it goes through a script, line by line."""

    def __init__(self, master: InputFile) -> None:
        self.language, self.folder = DssLanguage(), ScriptFolder(Path(master.name))
        self.commands: list[DssCommand] = []
        self.objects: dict[str, dict[str, str]] = {}  # the stated properties of each, by `class.name`
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.skipped: dict[str, None] = {}
        self.properties_by_note: dict[str, list[str]] = {}
        self.time_mode, self._script_folder = "", ""
        self._options: dict[str, str] = {}
        self._variables: dict[str, str] = {}
        self._directory, self._active, self._location, self._line_count, self._depth = "", "", master.name, 0, 0
        self._handlers: dict[str, Callable[[str, list[DssParameter]], None]] = {
            **dict.fromkeys(("new", "edit", "batchedit", "select"), self._object_command),
            **dict.fromkeys(("more", "m", "~"), lambda _, params: self._edit("edit", self._active, params)),
            **dict.fromkeys(("redirect", "compile"), self._redirect),
            **dict.fromkeys(("buscoords", "latlongcoords"), self._read_coordinates),
            **dict.fromkeys(("set", "solve"), self._set_options),
            **dict.fromkeys(_FORWARDED_COMMANDS, self._emit),
            "?": lambda _, params: self._edit(
                "select", self._full_name(self._first_value(params).rpartition(".")[0]), []
            ),
            "clearall": lambda _, params: self._emit("clear", []),
            "cd": lambda _, params: self._set_options("set", [("datapath", self._first_value(params))]),
            "var": lambda _, params: self._variables.update(params),
        }

    def objects_with(self, property_name: str) -> frozenset[str]:
        return frozenset(object_name for object_name, stated in self.objects.items() if property_name in stated)

    def set_frequency_first(self) -> list[str]:
        """Repeat a base frequency that is set after `New Circuit` before it, and return a note if that matters.

        Such a script works from its second run in OpenDSS, which keeps the frequency. The first leaves its source dead.
        """
        texts = [command.text for command in self.commands]
        circuit = max((index for index, text in enumerate(texts) if re.match(r"new \W?circuit\.", text)), default=0)
        settings = [index for index, text in enumerate(texts) if text.startswith("set defaultbasefrequency=")]
        if not settings or settings[0] <= circuit or "vsource.source" in self.objects_with("frequency"):
            return []
        self.commands.insert(circuit, self.commands[settings[-1]])
        note = "it sets DefaultBaseFrequency after `New Circuit`. That frequency is taken for the source too."
        return [] if texts[settings[-1]].endswith("=60") else [note]

    def parse_file(self, file: InputFile, folder: str) -> None:
        self._directory, self._depth = folder, self._depth + 1
        if self._depth > _MAX_DEPTH:
            raise InputError(f"{self._location}: files redirect to each other in a circle. Remove this line.")
        for number, line in _outside_block_comments(_script_text(file)):
            self._location, self._line_count = f"{file.name}, line {number}", self._line_count + 1
            self._script_folder = folder
            check_count(self._location, self._line_count, _MAX_LINES, "lines of script")
            if params := self.language.tokenise(self._expand_variables(re.sub(r"^\s*~", "~ ", line))):
                self._parse_command(params)
        self._depth -= 1

    def _expand_variables(self, line: str) -> str:
        def value_of(name: re.Match[str]) -> str:
            return self._quoted(self._variables.get(name[0].lower(), name[0]))

        return re.sub(r"@\w+(?!\w|\s*=)", value_of, line)

    def _parse_command(self, params: list[DssParameter]) -> None:
        (target, written), *arguments = params
        if target:  # as in `Line.main.length=2`
            owner, _, name = target.rpartition(".")
            self._edit("edit", self._full_name(owner) if owner else self._active, [(name, written), *arguments])
        elif (command := full_keyword(written, self.language.commands)) is None:
            hint = suggest(written.lower(), self._handlers)
            raise InputError(f"{self._location}: {written[:40]!r} is not an OpenDSS command. {hint}")
        elif command in _UNSUPPORTED_COMMANDS:
            raise InputError(
                f"{self._location}: {command} is not run. Run the script in OpenDSS, end it with `Save Circuit`, and "
                "read what that writes."
            )
        elif command in self._handlers:
            self._handlers[command](command, arguments)
        else:
            self.skipped[command] = None

    def _first_value(self, params: list[DssParameter]) -> str:
        if not params:
            raise InputError(f"{self._location}: the command names nothing to act on. Complete or remove it.")
        return params[0][1]

    def _full_name(self, written: str) -> str:
        """Return an object's name as `class.name`. A name without a class takes the class of the active object."""
        dss_class, _, name = written.lower().partition(".")
        if not name:
            dss_class, name = self._active.partition(".")[0], dss_class
        if dss_class != "circuit" and dss_class not in self.language.classes:
            raise InputError(
                f"{self._location}: {written!r} has an unknown class. {suggest(dss_class, self.language.classes)}"
            )
        return f"{dss_class}.{name}"

    def _object_command(self, command: str, params: list[DssParameter]) -> None:
        name = self._full_name(self._first_value(params))
        if command == "batchedit":  # a pattern keeps its letter case, as \D is not \d
            name = name[: name.index(".") + 1] + self._first_value(params)[name.index(".") + 1 - len(name) :]
        self._edit(command, name, [] if command == "select" else params[1:])

    def _edit(self, command: str, name: str, params: list[DssParameter]) -> None:
        if not name:
            raise InputError(f"{self._location}: there is no object yet for this line to continue. Begin with `New`.")
        self._active = "vsource.source" if name.startswith("circuit.") else name
        dss_class = self._active.partition(".")[0]
        if dss_class in _METER_CLASSES or command == "select":
            return
        stated = {} if command == "batchedit" else self.objects.setdefault(self._active, {})
        parser = PropertyParser(self.language, dss_class, stated, self._read_file, self._location)
        properties = list(parser.parse(params))
        for text, key in parser.notes:
            self.properties_by_note.setdefault(text, []).append(f"{self._active}.{key}")
        for key, value in properties:
            if key == "like" and command != "batchedit":
                self.objects[self._active] = self.objects.get(f"{dss_class}.{value.lower()}", {}) | stated
        if command == "batchedit":
            self._apply_to_matches(stated)
        self._emit(command, [("", name if command == "new" else self._active), *properties])

    def _apply_to_matches(self, stated: dict[str, str]) -> None:
        dss_class, _, pattern = self._active.partition(".")
        try:
            matches = re.compile(pattern, re.I).search
        except re.error:
            raise InputError(f"{self._location}: {pattern[:40]!r} is not a regular expression. Correct it.") from None
        replaced = [other for name, other in (("pf", "kvar"), ("kvar", "pf")) if name in stated]
        for key, properties in self.objects.items():
            if key.startswith(f"{dss_class}.") and matches(key.partition(".")[2]):
                self.objects[key] = {name: value for name, value in properties.items() if name not in replaced} | stated

    def _read_file(self, written: str) -> InputFile:
        return self.folder.read(written, self._directory, self._script_folder, self._location)[1]

    def _redirect(self, command: str, params: list[DssParameter]) -> None:
        """Parse the file of a `Redirect` or `Compile`. After `Compile`, that file's folder stays the current one."""
        previous_folder = self._directory
        path, file = self.folder.read(self._first_value(params), previous_folder, self._script_folder, self._location)
        self.parse_file(file, posixpath.dirname(path))
        self._directory = previous_folder if command == "redirect" else posixpath.dirname(path)

    def _read_coordinates(self, command: str, params: list[DssParameter]) -> None:
        try:
            points = read_coordinates(self.language, self._read_file(self._first_value(params)))
        except InputError:
            self.skipped[f"{command}, whose file cannot be read"] = None
            return
        self.coordinates |= points if command == "buscoords" else {bus: (x, y) for bus, (y, x) in points.items()}

    def _set_options(self, command: str, params: list[DssParameter]) -> None:
        """Handle the options of `Set` or `Solve`. `Solve` is always a snapshot here, in which regulators settle."""
        for written, value in params:
            option = full_keyword(written, self.language.options) if written else None
            if option in _FORWARDED_OPTIONS and "=" not in value:
                self._emit("set", [(option, value)])
            elif option in ("mode", "loadshapeclass", "controlmode"):
                self._set_mode(option, value.lower())
            elif option in ("object", "element"):
                self._active = self._full_name(value)
            elif option == "datapath":
                self._directory = join_path(self._directory, value)
            else:
                self.skipped[f"set {option or written or value}"] = None
        if command == "solve":
            self._emit("solve", [])

    def _set_mode(self, option: str, value: str) -> None:
        """Record which shapes the script solves with, and whether its controls act.

        Controls that act after a delay would never move in a snapshot, so any that are not off settle at once.
        """
        self._options[option] = value
        mode = self._options.get("mode", "snapshot")
        shapes = self._options.get("loadshapeclass", "") if mode.startswith("t") else mode
        if time_mode := _TIME_MODES.get(shapes[:1]) or _TIME_MODES.get(shapes[:2]):
            self.time_mode = time_mode
        elif option == "mode" and not mode.startswith(("s", "t")):
            self.skipped[f"set mode={mode}"] = None
        starts_duty = option == "mode" and time_mode == "duty"  # which switches the controls on
        is_off = self._options.get("controlmode", "").startswith("o") and not starts_duty
        self._emit("set", [("controlmode", "off" if is_off else "static")])

    def _emit(self, command: str, params: list[DssParameter]) -> None:
        tokens = [
            f"{self._quoted(name)}={self._quoted(value)}" if name else self._quoted(value) for name, value in params
        ]
        self.commands.append(DssCommand(self._location, " ".join([command, *tokens])))

    def _quoted(self, text: str) -> str:
        """Return the text, in quotes or brackets if it needs them to stay one token."""
        if re.fullmatch(r"[\w.+@*%-]+", text):
            return text
        for opening, closing in ('""', "[]", "()", "{}", "''"):
            if closing not in text:
                return opening + text + closing
        raise InputError(f"{self._location}: its quotes or brackets do not pair up. Correct them.")


def _script_text(file: InputFile) -> str:
    """Return a script's text without stray NUL bytes. Some published scripts end in one, which OpenDSS ignores."""
    is_padded = file.encoding() == "utf-8" and 0 < file.content.count(0) < 4
    return (InputFile(file.name, file.content.replace(b"\0", b"")) if is_padded else file).text()


def _outside_block_comments(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is outside a block comment, with its number.

    OpenDSS opens a block comment only at the start of a line, and ignores the whole line that closes it.
    """
    is_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        is_comment = is_comment or line.lstrip().startswith("/*")
        if not is_comment:
            yield number, line
        is_comment = is_comment and "*/" not in line
