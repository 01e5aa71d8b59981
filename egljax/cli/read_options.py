"""The options that override what egljax makes of a file, in every command that reads pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, TypeVar, get_type_hints

from cyclopts import Group, Parameter, Token

from egljax.cli.options import finite, positive
from egljax.io.settings import ReadSettings

Options = TypeVar("Options", bound=type)


def annotate(**parameters: Parameter) -> Callable[[Options], Options]:
    """Tell the parser more of fields that a dataclass of options inherits from its settings."""

    def decorate(options: Options) -> Options:
        types = get_type_hints(options)
        added = {name: Annotated[types[name], each] for name, each in parameters.items()}
        options.__annotations__ = options.__annotations__ | added
        return options

    return decorate


def _mask_bits(_type: object, tokens: Sequence[Token]) -> int | str:
    text = tokens[0].value
    return int(text) if text.removeprefix("-").isdecimal() else text


@Parameter(name="*", group=Group("In place of what `egljax inspect` shows", sort_key=1.5))
@dataclass(frozen=True, kw_only=True)
@annotate(
    plane=Parameter(show_default=False),
    mask_bits=Parameter(converter=_mask_bits),
    band=Parameter(consume_multiple=True, show_default=False),
    zero_point=Parameter(consume_multiple=True, show_default=False),
    saturation=Parameter(validator=positive),
    electrons_per_count=Parameter(validator=positive),
    psf_oversampling=Parameter(validator=positive),
    psf_sky=Parameter(validator=finite),
)
class ReadOptions(ReadSettings):
    """``ReadSettings`` as options of a command."""

    def settings(self) -> ReadSettings:
        """The plain settings, which workers can unpickle without the parser."""
        return ReadSettings(**vars(self))
