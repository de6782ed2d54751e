"""What a function's code is, apart from its file, its layout and its comments.

Bytecode belongs to one version of Python, and source is not always there. So both are hashed.
"""

import __future__

import ast
import copy
import dis
import functools
import hashlib
import linecache
import platform
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

# These vary with the layout of lines, and with whether a name was imported in the same file.
_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL"}
_IDLE_FIELDS = {"ctx", "kind", "type_comment", "annotation", "returns"}
Definition = ast.FunctionDef | ast.Lambda


class Code(NamedTuple):
    python: str
    bytecode: str
    syntax: str | None  # if the source is at hand, and is that of the code which runs

    def is_same(self, other: "Code") -> bool | None:
        """None if there is no telling."""
        one_python = self.python == other.python
        if one_python and self.bytecode == other.bytecode:
            return True
        if self.syntax is not None and other.syntax is not None:
            return self.syntax == other.syntax
        return False if one_python else None


def digest(text: str | bytes) -> str:
    data = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    return hashlib.blake2b(data, digest_size=12).hexdigest()


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of the functions and comprehensions within it too."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _constant(value: object) -> str:
    if isinstance(value, CodeType):
        return _bytecode(value)
    if isinstance(value, frozenset):  # whose order differs from one process to the next
        return repr(sorted(map(repr, value)))
    return repr(value)


@functools.lru_cache(maxsize=1024)
def _bytecode(code: CodeType) -> str:
    kept: list[dis.Instruction] = []
    places = {}
    for step in dis.get_instructions(code):
        places[step.offset] = len(kept)
        if step.opname not in _IDLE:
            kept.append(step)

    def argument(step: dis.Instruction) -> object:
        if step.opcode in dis.hasconst:
            return _constant(code.co_consts[step.arg or 0])
        return places[step.argval] if step.opcode in dis.hasjrel else step.argval

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    steps = [(step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument(step)) for step in kept]
    return digest(repr((arguments, steps)))


def _says_nothing(node: object) -> bool:
    """Such as a docstring."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _dumped(node: object) -> object:
    """Unlike `ast.dump`, the same in each Python: a field that a later one adds is empty."""
    if isinstance(node, list):
        return [_dumped(item) for item in node if not _says_nothing(item)]
    if isinstance(node, ast.JoinedStr):  # some Pythons end one with an empty text
        return [_dumped(part) for part in node.values if getattr(part, "value", None) != ""]
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = {
        name: _dumped(value)
        for name, value in sorted(ast.iter_fields(node))
        if name not in _IDLE_FIELDS and value is not None and value != []
    }
    return type(node).__name__, fields


def _bare(definition: Definition) -> Definition:
    """Without its name, decorators and defaults, which are no part of the code that it runs."""
    bare = copy.deepcopy(definition)
    bare.args.defaults = []
    bare.args.kw_defaults = [None] * len(bare.args.kwonlyargs)
    if isinstance(bare, ast.FunctionDef):
        bare.name = "<described>"
        bare.decorator_list = []
    return bare


def _compiles_to(definition: Definition, code: CodeType) -> bool:
    """Nothing is run. It tells lambdas on one line apart, and sees a file edited since import."""
    module = ast.parse(f"def outer({', '.join(code.co_freevars)}): pass")
    outer = module.body[0]
    assert isinstance(outer, ast.FunctionDef)
    outer.body = [ast.Return(definition) if isinstance(definition, ast.Lambda) else definition]
    flags = code.co_flags & __future__.annotations.compiler_flag
    try:
        made = compile(ast.fix_missing_locations(module), "", "exec", flags, dont_inherit=True)
    except SyntaxError:  # another function's `nonlocal`
        return False
    for _ in ("outer", "described"):
        made = [constant for constant in made.co_consts if isinstance(constant, CodeType)][-1]
    return _bytecode(made) == _bytecode(code)


@functools.lru_cache(maxsize=16)
def _definitions(source: str) -> list[tuple[int, Definition]]:
    """Each with its first line."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return []
    return [
        (min(part.lineno for part in [node, *getattr(node, "decorator_list", [])]), node)
        for node in ast.walk(tree)
        if isinstance(node, Definition)
    ]


def code_of(function: FunctionType) -> Code:
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    candidates = (_bare(node) for line, node in _definitions(source) if line == code.co_firstlineno)
    definition = next((node for node in candidates if _compiles_to(node, code)), None)
    syntax = None if definition is None else digest(repr(_dumped(definition)))
    return Code(platform.python_version(), _bytecode(code), syntax)
