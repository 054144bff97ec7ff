"""The import-linter contract that keeps packages out of each other's private modules."""

from importlinter import Contract, ContractCheck, output


class OneEntry(Contract):
    """A module `package._name` may be imported only from within `package`."""

    def check(self, graph, verbose):
        intrusions = []
        for module in sorted(graph.modules):
            package, _, name = module.rpartition(".")
            if package and name.startswith("_"):
                importers = graph.find_modules_that_directly_import(module)
                outside = [x for x in sorted(importers) if not f"{x}.".startswith(f"{package}.")]
                intrusions += [f"{x} imports {module}; import from {package}." for x in outside]
        return ContractCheck(kept=not intrusions, metadata={"intrusions": intrusions})

    def render_broken_contract(self, check):
        for line in check.metadata["intrusions"]:
            output.print_error(line)
