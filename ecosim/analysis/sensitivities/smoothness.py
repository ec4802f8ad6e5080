"""Whether a program can have kinks or jumps, which a check must look for on both sides."""

from __future__ import annotations

from ecosim.compiler.nodes import Node, ancestors, descendants
from ecosim.compiler.operations.derivative_rules import AcrossAxes, Smooth
from ecosim.compiler.operations.table import OPERATIONS
from ecosim.compiler.program import Program


def is_smooth(program: Program) -> bool:
    """Tell whether all operations on the state and the parameters are smooth ones."""
    nodes = ancestors(program.state)
    inputs = {node for node in nodes if node.is_input("state", "parameter")}
    return all(map(_is_smooth_operation, descendants(inputs, among=nodes) - inputs))


def _is_smooth_operation(node: Node) -> bool:
    if node.op == "where":
        # A fixed mask makes no kink, and any other condition is an operation of its own.
        return True
    if node.op == "reduce":
        return node.data.kind not in ("min", "max")
    return isinstance(OPERATIONS[node.op].derivative, Smooth | AcrossAxes)
