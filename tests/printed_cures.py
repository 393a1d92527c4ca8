"""Does to a problem what a warning's cure says, going by its words alone. The benchmarks use this too."""

import copy
import re
import tomllib

_VALUE = r'(?:"[^"]*"|\[[^\]]*\]|\{[^}]*\}|[-+\d.e]+)'
_SETTINGS = re.compile(rf"((?:\w+ = {_VALUE}(?:, )?)+)(?: under ((?:\[[^\]]+\](?:, )?)+))?")


def cured(problem, cure):
    problem = copy.deepcopy(problem)
    if re.search(r"add an empty \[online\]", cure, re.IGNORECASE):
        problem["online"] = {}
    if re.search("remove the rate", cure, re.IGNORECASE):
        limits = [table for key, table in problem.get("robot", {}).items() if key.endswith("_limits")]
        for table in [*problem.get("barriers", {}).values(), *limits]:
            table.pop("rate", None)
            table.pop("alpha", None)
    for settings, places in _SETTINGS.findall(cure):
        values = tomllib.loads(f"values = {{ {settings.rstrip(', ')} }}")["values"]
        for place in re.findall(r"\[([^\]]+)\]", places) or [""]:
            table = problem
            for key in filter(None, place.split(".", 1)):
                table = table.setdefault(key, {})
            table |= values
            if "rate" in values:
                table.pop("alpha", None)
    return problem
