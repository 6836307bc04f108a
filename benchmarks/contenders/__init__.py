"""Each contender's way of doing each task, at its fastest documented settings.

A task takes the tables and does the timed work. It returns a function that gives its answers,
which are not timed. The answer ``scale``, if present, multiplies the time.
"""

from collections.abc import Callable
from typing import Any

Answers = Callable[[], dict[str, Any]]
