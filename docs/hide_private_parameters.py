"""A Griffe extension that leaves private parameters, such as `_controller`, out of the API reference."""

import griffe


class HidePrivateParameters(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        func.parameters = griffe.Parameters(*(each for each in func.parameters if not each.name.startswith("_")))
