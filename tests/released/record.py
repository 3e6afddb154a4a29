"""Record what a release promises: its names, arguments and options, and a saved fit of each model.

Run `python tests/released/record.py` once, at the commit that is released. It adds a folder named
after the version, which is never changed afterwards.
"""

import inspect
import json
from pathlib import Path

import jaxkf
from jaxkf.cli.arguments import parser
from jaxkf.models import Renewal, seird, sir_grid
from jaxkf.models.registry import MODELS

PACKAGES = (jaxkf, jaxkf.filters, jaxkf.components, jaxkf.learning, jaxkf.models, seird, sir_grid)


def arguments(function):
    """Each argument's name, after * if it is keyword-only and before = if it has a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty) for p in parameters
    ]


def surface():
    """The arguments of every exported name and public member, and the options of every command."""
    found = {}
    for package in PACKAGES:
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = arguments(thing)
            for member in dir(thing) if inspect.isclass(thing) else ():
                if member[0] != "_" and not hasattr(Exception, member):
                    found[f"{path}.{member}"] = arguments(getattr(thing, member, None))
    for verb, command in parser()._subparsers._group_actions[0].choices.items():
        found[f"jaxkf {verb}"] = [f"*{option}=" for option in command._option_string_actions]
    return found


def results(fit):
    """A fit's estimates, and its median for next week."""
    table = fit.parameters
    return {
        "estimates": dict(zip(table.location + " " + table.parameter, table.estimate, strict=True)),
        "median": fit.forecast(1, weekly=True).quantiles[:, 0, 11].tolist(),
    }


def write(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    folder = Path(__file__).with_name(jaxkf.__version__)
    folder.mkdir()
    write(folder / "surface.json", surface())
    models = {name: name for name in MODELS} | {"renewal": Renewal(generation_time=(4.7, 2.9))}
    data = jaxkf.simulate(locations=4, days=126)
    fits = {name: jaxkf.fit(data, model) for name, model in models.items()}
    for name, fit in fits.items():
        fit.save(folder / f"{name}.jaxkf")
    write(folder / "results.json", {name: results(fit) for name, fit in fits.items()})
