"""Rewrite the table of keys in docs/reference/scenario-keys.md from the configuration classes."""

import json
import re
from pathlib import Path

from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.parsing import sections_of

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "scenario-keys.md"


def rows(model=ScenarioConfig, prefix=""):
    sections = sections_of(model)
    for name, field in model.model_fields.items():
        if field.description:
            default = "" if field.default in (None, [], {}) else f"`{json.dumps(field.default, default=str)}`"
            yield f"| `{prefix}{name}` | {'required' if field.is_required() else default} | {field.description} |"
    for name, section in sections.items():
        yield from rows(section, f"{prefix}{name}.")


def page():
    table = "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows()])
    return re.sub(r"(?s)(?<=<!-- keys -->\n).*?(?=<!-- end -->)", lambda _: table + "\n", PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(page())
