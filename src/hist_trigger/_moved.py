"""The modules that have moved since a release, whose old names stand in that release's pickles."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "hist_trigger."
MOVED = {
    "curves.grid": "slices.grid",
    "curves.inputs": "evaluate.inputs",
    "curves.lookup": "evaluate.lookup",
    "curves.scale_factors": "evaluate.scale_factors",
    "curves.scan": "evaluate.scan",
    "estimators.drift": "compare.drift",
    "results.counted_slices": "slices.of_counts",
    "results.slices": "slices.of_curves",
}


class MovedModules:
    """An import hook that answers an old module name with the contents of the new module."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the making of the module to Python."""

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(PACKAGE + MOVED[module.__name__.removeprefix(PACKAGE)])
        vars(module)["__getattr__"] = lambda name: getattr(new, name)
