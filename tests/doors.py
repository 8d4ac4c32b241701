"""A contract for `lint-imports`: no room imports another's private module, and none has a cycle."""

import graphlib

from importlinter import Contract, ContractCheck, output


def room(module):
    return module.split(".")[:2]


class Doors(Contract):
    def check(self, graph, verbose):
        imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
        faults = [
            f"{importer} imports {imported}"
            for importer in sorted(imports)
            for imported in sorted(imports[importer])
            if imported.count(".") > 1 and room(imported) != room(importer)
        ]
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            faults.append("a cycle: " + " <- ".join(error.args[1]))
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault, bold=False)
