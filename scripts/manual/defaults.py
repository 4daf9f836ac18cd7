"""A Griffe extension, by which a signature shows a constant's value in place of its name."""

import importlib

import griffe


class ValuesOfDefaults(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                module = importlib.import_module(func.module.path)
                parameter.default = repr(getattr(module, parameter.default.name))
