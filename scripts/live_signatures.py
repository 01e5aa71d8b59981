"""A Griffe extension for the API page: it shows keywords that are made from classes of settings."""

import inspect

import griffe


class LiveSignatures(griffe.Extension):
    """Takes the signature and the docstring from the imported function, not from its source."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if not any(one.callable_path.endswith(".with_keywords") for one in func.decorators):
            return
        live = griffe.dynamic_import(func.path)
        func.docstring.value = inspect.getdoc(live)
        func.parameters = griffe.Parameters(
            *(
                griffe.Parameter(
                    one.name,
                    annotation=inspect.formatannotation(one.annotation).strip("'"),
                    kind=griffe.ParameterKind[one.kind.name.lower()],
                    default=None if one.default is one.empty else repr(one.default),
                )
                if one.name not in func.parameters
                else func.parameters[one.name]
                for one in inspect.signature(live).parameters.values()
            )
        )
