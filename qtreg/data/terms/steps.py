"""Compiling a factor's code so that each of its steps is made by a call to a hook."""

import ast
import copy
import functools
from types import CodeType
from typing import Any

from qtreg.data.terms.expression import called_name, read_expression

# The name under which compiled code finds the object that has the hooks.
HOOKS = "_qtreg_hooks"


@functools.lru_cache(maxsize=1024)
def compile_steps(code: str) -> CodeType:
    """Compile code to run through the hooks ``operate``, ``attribute``, ``method`` and ``call``."""
    body = _StepRewriter().visit(_copy(read_expression(code).tree))
    return compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")


class _StepRewriter(ast.NodeTransformer):
    """Writes ``a > b`` as ``operate("Compare", lambda p, q: p > q, a, b)``, and so on."""

    def __init__(self) -> None:
        self._calls = 0
        self._in_loop = False

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        operator = ast.BinOp(_operand(0), node.op, _operand(1))
        step = "Count" if _counts(node) else type(node.op).__name__
        return self._operate(step, operator, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.UnaryOp(node.op, _operand(0))
        return self._operate(type(node.op).__name__, operator, node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        others: list[ast.expr] = [_operand(place + 1) for place in range(len(node.ops))]
        operator = ast.Compare(_operand(0), node.ops, others)
        return self._operate("Compare", operator, node.left, *node.comparators)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        get, owner = _path(node)
        return _hook("attribute", [ast.Constant(node.attr), get, self.visit(owner)])

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        if isinstance(node.slice, ast.Slice | ast.Tuple):
            operator = ast.Subscript(_operand(0), self.visit(node.slice), ast.Load())
            return self._operate("Subscript", operator, node.value)
        operator = ast.Subscript(_operand(0), _operand(1), ast.Load())
        return self._operate("Subscript", operator, node.value, node.slice)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self._calls += 1
        # A call that runs many times has no one state to remember.
        place = None if self._in_loop else self._calls
        given: list[ast.expr] = [ast.Constant(called_name(node)), ast.Constant(place)]
        hook = "call"
        if isinstance(node.func, ast.Attribute):
            get, node.func = _path(node.func)
            given.append(get)
            hook = "method"
        self.generic_visit(node)
        return _hook(hook, [*given, node.func, *node.args], node.keywords)

    def visit_Lambda(self, node: Any) -> ast.AST:
        outer = self._in_loop
        self._in_loop = True
        self.generic_visit(node)
        self._in_loop = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def _operate(self, step: str, operator: ast.expr, *operands: ast.expr) -> ast.expr:
        function = _function(len(operands), operator)
        return _hook("operate", [ast.Constant(step), function, *map(self.visit, operands)])


def _counts(node: ast.BinOp) -> bool:
    """Whether conditions are added as numbers. A sum of bare comparisons is "or", as in pandas."""
    if not isinstance(node.op, ast.Add):
        return isinstance(node.op, ast.Sub)
    return any(isinstance(each, ast.BitAnd | ast.BitOr | ast.Invert) for each in ast.walk(node))


def _path(node: ast.Attribute) -> tuple[ast.Lambda, ast.expr]:
    """Split ``g.str.lower`` into ``lambda p: p.str.lower`` and ``g``, whose gaps must be known."""
    last = node
    while isinstance(last.value, ast.Attribute):
        last = last.value
    owner = last.value
    last.value = _operand(0)
    return _function(1, node), owner


def _function(operands: int, body: ast.expr) -> ast.Lambda:
    names = [ast.arg(_operand(place).id) for place in range(operands)]
    return ast.Lambda(ast.arguments([], names, None, [], [], None, []), body)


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
