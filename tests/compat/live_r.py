"""Skip a test whose R packages are missing, unless DIDML_REQUIRE_R lists them all."""

import functools
import os

import pytest

from didml.compat.crosscheck import why_unavailable

obstacle = functools.cache(why_unavailable)


def require(*packages):
    if reason := obstacle(*packages):
        required = set(packages) <= set(os.environ.get("DIDML_REQUIRE_R", "").split())
        (pytest.fail if required else pytest.skip)(reason)
