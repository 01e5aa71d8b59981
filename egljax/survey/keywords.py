"""A class of settings as the keywords of a function, so that each setting is written once.

A setting is a field of a dataclass, and its help is the docstring under it. The commands make
their options from the same fields.
"""

import ast
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from itertools import pairwise
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def keyword_fields(settings: type) -> list[Field]:
    """The fields that a user sets by name. The others are marked ``internal`` in their metadata."""
    return [member for member in fields(settings) if not member.metadata.get("internal")]


def keywords_for(settings: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the ``given`` keywords that belong to one class of settings."""
    return {one.name: given[one.name] for one in keyword_fields(settings) if one.name in given}


@functools.cache
def field_help(settings: type) -> dict[str, str]:
    """Each field's docstring as one line, by the field's name, with those of the base classes."""
    try:
        (definition,) = ast.parse(inspect.getsource(settings)).body
    except (OSError, TypeError):  # It is built in, or was installed without its source.
        return {}
    found = dict(field_help(settings.__mro__[1]))
    for member, after in pairwise(ast.iter_child_nodes(definition)):
        if isinstance(member, ast.AnnAssign) and isinstance(after, ast.Expr):
            found[ast.unparse(member.target)] = " ".join(ast.literal_eval(after.value).split())
    return found


def spelled_out(function: Callable[..., Any], keywords: list[inspect.Parameter]) -> None:
    """Put ``keywords`` in place of a function's ``**keywords``, for whatever inspects it."""
    signature = inspect.signature(function)
    own = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    parameters = sorted([*keywords, *own], key=lambda one: one.kind)
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    function.__annotations__ = {one.name: one.annotation for one in parameters}
    function.__annotations__["return"] = signature.return_annotation


def with_keywords(*settings: type) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Give a function the fields of these classes as its keywords, and refuse any other.

    Its docstring must end in an ``Args`` section, to which their help is added.
    """

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        @functools.wraps(function)
        def checked(*arguments: object, **keywords: object) -> _Result:
            if unknown := keywords.keys() - inspect.signature(checked).parameters.keys():
                name = function.__name__
                raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
            return function(*arguments, **keywords)

        keywords, lines = [], [inspect.getdoc(function) or ""]
        for kind in settings:
            for one in keyword_fields(kind):
                keywords.append(keyword(one, one.type))
                if one.name in field_help(kind):
                    lines.append(f"    {one.name}: {field_help(kind)[one.name]}")
        spelled_out(checked, keywords)
        checked.__doc__ = "\n".join(lines)
        return checked

    return decorate


def keyword(member: Field, annotation: object) -> inspect.Parameter:
    """A field as a keyword-only parameter with the same name and default."""
    only = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(member.name, only, default=member.default, annotation=annotation)
