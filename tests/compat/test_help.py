"""help() on the functions for files, simulated and real data, R and Stata describes every argument."""

import inspect
import re

import pytest

import didml

FUNCTIONS = [
    didml.read,
    didml.stata,
    didml.datasets.job_training,
    didml.datasets.marriage,
    *(getattr(module, name) for module in (didml.r, didml.simulate) for name in module.__all__),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_help_describes_each_argument_and_has_an_example(function):
    text = inspect.getdoc(function)
    parameters = text.partition("Parameters\n----------\n")[2].partition("\n\nReturns\n")[0]
    headings = re.findall(r"^(\S.*)\n {4}\S", parameters, re.MULTILINE)
    described = [name.lstrip("*") for heading in headings for name in heading.partition(" : ")[0].split(", ")]
    assert sorted(described) == sorted(inspect.signature(function).parameters)
    assert "\nReturns\n" in text
    assert ">>> " in text
