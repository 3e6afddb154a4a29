"""Every exported name has a docstring to work from, and the manual names nothing else."""

import inspect
import re

import pytest

from docs.build_api import GUIDES, PAGE, exports, members, page
from jaxkf.models import Model

EXPORTS = {f"{p.__name__}.{name}": thing for p in GUIDES for name, thing in exports(p)}


def entries(text, section):
    """The names that a section of a docstring describes."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", text, re.M)
    labels = re.findall(r"^    ([\w*, ]+):\s+\S", body[1], re.M) if body else []
    return {name.strip("* ") for label in labels for name in label.split(",")}


def function_faults(function, texts):
    """`texts` are its docstring and those of the methods that it overrides."""
    signature = inspect.signature(function)
    described = set().union(*(entries(text, "Args") for text in texts))
    for name in sorted(signature.parameters.keys() - described - {"self", "cls"}):
        yield f"argument {name}"
    gives_something = signature.return_annotation not in (None, "None")
    if gives_something and not any("\nReturns:\n" in text for text in texts):
        yield "Returns"


def class_faults(kind):
    texts = [inspect.getdoc(base) or "" for base in kind.__mro__]
    described = set().union(*(entries(t, s) for t in texts for s in ("Attributes", "Args")))
    if not issubclass(kind, Exception):
        for name in sorted(inspect.signature(kind).parameters.keys() - described):
            yield f"attribute {name}"
    for name, member in members(kind):
        inherited = (getattr(base, name) for base in kind.__mro__ if name in vars(base))
        texts = [inspect.cleandoc(each.__doc__) for each in inherited if each.__doc__]
        if not texts:
            yield f"a docstring for {name}"
        elif callable(member):
            yield from (f"{fault} of {name}" for fault in function_faults(member, texts))


def faults(name, thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text:
        yield "a docstring"
    yield from class_faults(thing) if inspect.isclass(thing) else function_faults(thing, [text])
    from_a_paper = inspect.isclass(thing) and issubclass(thing, Model) and "paper" in vars(thing)
    is_method = name.endswith(("_filter", "_smoother")) or (from_a_paper and thing is not Model)
    if is_method and "\nReferences:\n" not in text:
        yield "References"


def test_a_thin_docstring_is_noticed():
    def thin_filter(model, data) -> float:
        """Filter.

        Args:
            model: The model.
        """

    assert list(faults("thin_filter", thin_filter)) == ["argument data", "Returns", "References"]


@pytest.mark.parametrize("name", EXPORTS)
def test_the_docstring_is_a_reference(name):
    assert list(faults(name, EXPORTS[name])) == []


def test_the_api_page_is_current():
    assert PAGE.read_text("utf-8") == page(), "Run python docs/build_api.py"


def is_exported(name):
    if name in EXPORTS or name in {package.__name__ for package in GUIDES}:
        return True
    owner, _, member = name.rpartition(".")
    fields = getattr(EXPORTS.get(owner), "__dataclass_fields__", ())
    return owner in EXPORTS and (member in fields or hasattr(EXPORTS[owner], member))


def test_the_manual_names_only_what_is_exported():
    names = set()
    for path in (PAGE.parents[1] / "README.md", *PAGE.parent.rglob("*.md")):
        text = path.read_text("utf-8")
        names |= set(re.findall(r"(?<![\w./-])jaxkf(?:\.[A-Za-z]\w*)+", text))
        short = re.findall(r"(?<![\w./-])(?:filters|learning|components)\.[A-Za-z]\w*", text)
        names |= {f"jaxkf.{name}" for name in short if not name.endswith((".md", ".py"))}
        for package, listed in re.findall(r"^from (jaxkf[\w.]*) import (.+)", text, re.M):
            names |= {f"{package}.{name.strip()}" for name in listed.split(",")}
    assert len(names) > 30 and not is_exported("jaxkf.filters.condition")
    assert sorted(name for name in names if not is_exported(name)) == []
