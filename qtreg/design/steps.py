"""Compiling a factor's code so that each of its steps is made by a call to a hook."""

import ast
import copy
import functools
from types import CodeType
from typing import Any

from qtreg.design.expression import APPLIERS, called_name, read_expression

# The name under which compiled code finds the object that has the hooks.
HOOKS = "_qtreg_hooks"


@functools.lru_cache(maxsize=1024)
def compile_steps(code: str) -> CodeType:
    """Compile code to run through the hooks ``operate``, ``call`` and ``hand_back``."""
    body = _StepRewriter().visit(_copy(read_expression(code).tree))
    return compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")


class _StepRewriter(ast.NodeTransformer):
    """Writes ``a > b`` as ``operate("Compare", lambda p, q: p > q, a, b)``, and so on."""

    def __init__(self) -> None:
        self._calls = 0
        self._in_loop = False

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        operator = ast.BinOp(_operand(0), node.op, _operand(1))
        return self._operate(type(node.op).__name__, operator, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.UnaryOp(node.op, _operand(0))
        return self._operate(type(node.op).__name__, operator, node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        others: list[ast.expr] = [_operand(place + 1) for place in range(len(node.ops))]
        operator = ast.Compare(_operand(0), node.ops, others)
        return self._operate("Compare", operator, node.left, *node.comparators)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        operator = ast.Attribute(_operand(0), node.attr, ast.Load())
        return self._operate(node.attr, operator, node.value)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        operator = ast.Subscript(_operand(0), self.visit(node.slice), ast.Load())
        return self._operate("Subscript", operator, node.value)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        step = called_name(node)
        self._calls += 1
        # A call that runs many times has no one state to remember.
        place = None if self._in_loop else self._calls
        self.generic_visit(node)
        for argument in node.args if step in APPLIERS else ():
            if isinstance(argument, ast.Lambda):
                argument.body = _hook("hand_back", [argument.body])
        given = [ast.Constant(step), ast.Constant(place), node.func, *node.args]
        return _hook("call", given, node.keywords)

    def visit_Lambda(self, node: Any) -> ast.AST:
        outer = self._in_loop
        self._in_loop = True
        self.generic_visit(node)
        self._in_loop = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def _operate(self, step: str, operator: ast.expr, *operands: ast.expr) -> ast.expr:
        names = [ast.arg(_operand(place).id) for place in range(len(operands))]
        function = ast.Lambda(ast.arguments([], names, None, [], [], None, []), operator)
        return _hook("operate", [ast.Constant(step), function, *map(self.visit, operands)])


def _operand(place: int) -> ast.Name:
    return ast.Name(f"_qtreg_operand_{place}", ast.Load())


def _hook(name: str, args: list[ast.expr], keywords: list[ast.keyword] | None = None) -> ast.Call:
    method = ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load())
    return ast.Call(method, args, keywords or [])


def _copy(node: Any) -> Any:
    """Copy a tree. ``deepcopy`` would run out of stack on a long sum."""
    if isinstance(node, list):
        return list(map(_copy, node))
    if not isinstance(node, ast.AST):
        return node
    twin = copy.copy(node)
    for field, value in ast.iter_fields(node):
        setattr(twin, field, _copy(value))
    return twin
