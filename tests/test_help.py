"""help() on everything public documents each argument and shows an example. ``--doctest-modules`` runs those."""

import functools
import inspect
import re

import didml
from didml.results.guard import Guarded

MODULES = (didml, didml.r, didml.simulate, didml.datasets)


def exported():
    """The functions and classes that the public modules offer."""
    for module in MODULES:
        defined_here = [name for name, item in vars(module).items() if inspect.getmodule(item) is module]
        for name in getattr(module, "__all__", defined_here):
            if not name.startswith("_") and callable(item := getattr(module, name)):
                yield item


def subclasses(kind):
    for child in kind.__subclasses__():
        if child.__module__.startswith("didml."):
            yield child
            yield from subclasses(child)


def members(kind):
    """A class's public methods and properties, wherever in didml it inherits them from."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property):
            function = member.fget
        else:
            function = member.func if isinstance(member, functools.cached_property) else getattr(kind, name)
        is_ours = inspect.isroutine(function) and str(getattr(function, "__module__", "")).startswith("didml.")
        if not name.startswith("_") and is_ours and not getattr(function, "__isabstractmethod__", False):
            yield function, isinstance(member, property | functools.cached_property)


def returned_classes(function):
    """The classes of didml that a function's annotation says it returns."""
    annotation = inspect.signature(function).return_annotation
    if isinstance(annotation, str):
        found = [inspect.unwrap(function).__globals__.get(name) for name in re.findall(r"\w+", annotation)]
    else:
        found = [annotation, *getattr(annotation, "__args__", ())]
    return [kind for kind in found if inspect.isclass(kind) and kind.__module__.startswith("didml.")]


def public_items():
    """Each item by name, and whether it needs an example: all but properties and classes that are only returned."""
    offered = list(exported())
    items, pending = {}, [(item, True) for item in offered] + [(kind, False) for kind in subclasses(Guarded)]
    for item, needs_example in pending:
        if (name := f"{item.__module__}.{item.__qualname__}") in items:
            continue
        items[name] = item, needs_example
        if inspect.isclass(item):
            pending += [(function, not is_property) for function, is_property in members(item)]
        else:
            pending += [(kind, False) for kind in returned_classes(item)]
    return items


def faults(item, needs_example=True):
    text = inspect.cleandoc(item.__doc__ or "")
    sections = re.findall(r"^(?:Other )?Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.DOTALL | re.MULTILINE)
    # An entry is a line of names, with or without a type, and then an indented description.
    entries = re.findall(r"^((?:\S[^\n]*\n)) +\S", "\n".join(sections), re.MULTILINE)
    documented = {name for entry in entries for name in re.findall(r"\w+", entry.partition(":")[0])}
    arguments = [] if inspect.isclass(item) else inspect.signature(item).parameters
    found = [f"argument {name}" for name in arguments if name not in {"self", "cls", *documented}]
    if not text:
        found.append("docstring")
    if needs_example and not re.search(r"^Examples\n-+\n.*^>>> ", text, re.DOTALL | re.MULTILINE):
        found.append("example")
    return found


def test_everything_public_is_documented():
    items = public_items()
    assert {"att_gt", "aggte", "staggered", "summary", "blp", "assign"} <= {name.split(".")[-1] for name in items}
    lacking = [f"{name} lacks: {', '.join(found)}" for name, item in items.items() if (found := faults(*item))]
    assert not lacking, "\n".join(sorted(lacking))


def test_the_check_finds_each_fault():
    def function(described, also, only_named, only_mentioned):
        """Uses `only_mentioned`.

        Parameters
        ----------
        described, also : int
            Words.
        only_named : int
        """

    assert faults(function) == ["argument only_named", "argument only_mentioned", "example"]
