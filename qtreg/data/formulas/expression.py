"""The Python code of a factor: what it reads and calls, and a form that runs step by step."""

import ast
import copy
import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np

from qtreg.data.formulas.syntax import QUOTED
from qtreg.errors import FormulaError

_NUMPY_NAMES = frozenset(dir(np))
_SUMS = ("add", "radd")
# Methods that run a function, which may be given by its name.
APPLIERS = frozenset(["transform", "apply", "pipe", "agg"])
# The name under which compiled code finds the object that has the hooks.
HOOKS = "_qtreg_hooks"


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor's code, in which a column and a function of one name are told apart.

    Attributes
    ----------
    tree
        The code, with an alias for each variable and function. Do not change it.
    variables, functions
        The names that are read and called, with their aliases.
    calls
        The names of all functions and methods called.
    keys
        The variables that serve only to group rows.
    loops
        Whether the code has a comprehension.
    """

    tree: ast.expr
    variables: dict[str, str]
    functions: dict[str, str]
    calls: frozenset[str]
    keys: frozenset[str]
    loops: bool


def standard_form(code: str) -> str:
    """Return the code with standard spacing and quotes, which is the factor's name."""
    with _as_python(code):
        tree, quoted = _parse(code)
        text = ast.unparse(tree)
    return re.sub(
        r"\w+", lambda word: f"`{quoted[word[0]]}`" if word[0] in quoted else word[0], text
    )


@functools.lru_cache(maxsize=4096)
def read_expression(code: str) -> Expression:
    """Analyse a factor's code."""
    with _as_python(code):
        tree, quoted = _parse(code)
        assigned = {n.target.id for n in ast.walk(tree) if isinstance(n, ast.NamedExpr)}
        loops = any(isinstance(node, ast.comprehension) for node in ast.walk(tree))
        names = _NameResolver(quoted, assigned)
        tree = names.visit(tree)
    keys = frozenset(name for name in names.keys if names.keys.count(name) == names.reads[name])
    return Expression(tree, names.variables, names.functions, frozenset(names.calls), keys, loops)


def called_name(call: ast.Call) -> str:
    """Return the name of the function or method that is called, if it has one."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else getattr(call.func, "id", "")


@contextmanager
def _as_python(code: str) -> Iterator[None]:
    try:
        yield
    except (RecursionError, MemoryError):
        raise FormulaError(
            f"The term {code[:80]!r} is too long. Compute it as a column of the data."
        ) from None
    except (SyntaxError, ValueError):
        raise FormulaError(
            f"The term {code[:80]!r} is not valid Python. Correct it, and put back-quotes round "
            "names that have spaces or symbols or are Python's own words, such as `class`."
        ) from None


def _parse(code: str) -> tuple[ast.expr, dict[str, str]]:
    """Return the code's tree, and the back-quoted names that its stand-ins are for."""
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        stand_in = f"_qtreg_quoted_{len(quoted)}"
        quoted[stand_in] = match[0][1:-1]
        return f" {stand_in} "

    return ast.parse(QUOTED.sub(unquote, code).strip(), mode="eval").body, quoted


class _NameResolver(ast.NodeTransformer):
    """Gives an alias to each name that the code does not itself define."""

    def __init__(self, quoted: dict[str, str], local: set[str]) -> None:
        self.variables: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.calls: set[str] = set()
        self.keys: list[str] = []
        self.reads: dict[str, int] = {}
        self._quoted = quoted
        self._local = local

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local:
            return node
        return self._variable(self._quoted.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
                return self._variable(str(name))
            case ast.Call(ast.Name(name)) if name not in self._local:
                self.calls.add(name)
                node.func = self._function(self._quoted.get(name, name))
            # The data may have a column np, but its methods would not be called like this.
            case ast.Call(ast.Attribute(ast.Name("np"), name), [first, *_]) if (
                name in _NUMPY_NAMES and not isinstance(first, ast.Constant)
            ):
                self.calls.add(name)
                node.func = ast.Attribute(self._function("np"), name, ast.Load())
            case _:
                node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if isinstance(node.func, ast.Attribute):
            self._note_method(node.func.attr, node)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.attr = self._quoted.get(node.attr, node.attr)
        node.value = self.visit(node.value)
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        node.args = self.visit(node.args)
        with self._defining({n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)}):
            node.body = self.visit(node.body)
        return node

    def visit_ListComp(self, node: Any) -> ast.AST:
        # The first iterable lies outside the scope of the loop's variables.
        first = node.generators[0]
        iterable = self.visit(first.iter)
        first.iter = ast.Constant(None)
        targets = (n for loop in node.generators for n in ast.walk(loop.target))
        with self._defining({n.id for n in targets if isinstance(n, ast.Name)}):
            self.generic_visit(node)
        first.iter = iterable
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    @contextmanager
    def _defining(self, names: set[str]) -> Iterator[None]:
        outer = self._local
        self._local = outer | names
        yield
        self._local = outer

    def _note_method(self, method: str, call: ast.Call) -> None:
        self.calls.add(method)
        given = [*call.args[:1], *(k.value for k in call.keywords if k.arg in ("by", "func"))]
        for argument in given:
            if method in APPLIERS and isinstance(argument, ast.Constant):
                self.calls.add(str(argument.value))
            elif method in APPLIERS and isinstance(argument, ast.Attribute):
                self.calls.add(argument.attr)
            elif method == "groupby":
                items = argument.elts if isinstance(argument, ast.List) else [argument]
                aliases = [item.id for item in items if isinstance(item, ast.Name)]
                self.keys += [name for name, alias in self.variables.items() if alias in aliases]

    def _variable(self, name: str) -> ast.Name:
        self.reads[name] = self.reads.get(name, 0) + 1
        alias = self.variables.setdefault(name, f"_qtreg_variable_{len(self.variables)}")
        return ast.Name(alias, ast.Load())

    def _function(self, name: str) -> ast.Name:
        alias = self.functions.setdefault(name, f"_qtreg_function_{len(self.functions)}")
        return ast.Name(alias, ast.Load())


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
        is_number = isinstance(node.op, ast.USub) and _is_logical(node.operand)
        step = "Count" if is_number else type(node.op).__name__
        return self._operate(step, operator, node.operand)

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
        if called_name(node) in _SUMS and any(map(_is_logical, [node.func, *node.args])):
            node.args = [ast.BinOp(ast.Constant(1), ast.Mult(), each) for each in node.args]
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
        function = _lambda(len(operands), operator)
        return _hook("operate", [ast.Constant(step), function, *map(self.visit, operands)])


def _counts(node: ast.BinOp) -> bool:
    """Whether conditions are added as numbers. A sum of bare comparisons is "or", as in pandas."""
    if not isinstance(node.op, ast.Add):
        return isinstance(node.op, ast.Sub)
    return _is_logical(node.left) or _is_logical(node.right)


def _is_logical(node: ast.expr) -> bool:
    """Whether the value comes from ``&``, ``|`` or ``~``, and so counts as a boolean column does.

    Products and methods, as in ``(~a).shift(1)``, hand that on. A comparison starts afresh.
    """
    match node:
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
            return True
        case ast.BinOp(left, ast.Mult(), right):
            return _is_logical(left) or _is_logical(right)
        case ast.Call(ast.Attribute(owner, "where" | "mask"), [_, *choices]):
            return any(map(_is_logical, [owner, *choices]))
        case ast.Call(func=inner) | ast.Attribute(value=inner):
            return _is_logical(inner)
    return False


def _path(node: ast.Attribute) -> tuple[ast.Lambda, ast.expr]:
    """Split ``g.str.lower`` into ``lambda p: p.str.lower`` and ``g``, whose gaps must be known."""
    last = node
    while isinstance(last.value, ast.Attribute):
        last = last.value
    owner = last.value
    last.value = _operand(0)
    return _lambda(1, node), owner


def _lambda(operands: int, body: ast.expr) -> ast.Lambda:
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
