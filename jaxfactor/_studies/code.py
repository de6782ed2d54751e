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
_IGNORED_OPCODES = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL"}
_IGNORED_FIELDS = {"ctx", "kind", "type_comment", "annotation", "returns"}
Definition = ast.FunctionDef | ast.Lambda


class Code(NamedTuple):
    """The hashes of a function's code, and the version of Python that made the bytecode."""

    python: str
    bytecode: str
    syntax: str | None  # if the source is at hand, and is that of the code which runs

    def is_same(self, other: "Code") -> bool | None:
        """Whether the two are the same code, or None if that cannot be told."""
        same_python = self.python == other.python
        if same_python and self.bytecode == other.bytecode:
            return True
        if self.syntax is not None and other.syntax is not None:
            return self.syntax == other.syntax
        return False if same_python else None


def digest(text: str | bytes) -> str:
    data = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    return hashlib.blake2b(data, digest_size=12).hexdigest()


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The code's instructions, with those of the functions and comprehensions within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _constant_text(value: object) -> str:
    if isinstance(value, CodeType):
        return _bytecode_hash(value)
    if isinstance(value, frozenset):  # whose order differs from one process to the next
        return repr(sorted(map(repr, value)))
    return repr(value)


@functools.lru_cache(maxsize=1024)
def _bytecode_hash(code: CodeType) -> str:
    kept: list[dis.Instruction] = []
    places = {}  # where each offset lies among the instructions kept, for the targets of jumps
    for instruction in dis.get_instructions(code):
        places[instruction.offset] = len(kept)
        if instruction.opname not in _IGNORED_OPCODES:
            kept.append(instruction)

    def argument(instruction: dis.Instruction) -> object:
        if instruction.opcode in dis.hasconst:
            return _constant_text(code.co_consts[instruction.arg or 0])
        if instruction.opcode in dis.hasjrel:
            return places[instruction.argval]
        return instruction.argval

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    listing = [
        (instruction.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument(instruction))
        for instruction in kept
    ]
    return digest(repr((arguments, listing)))


def _is_bare_constant(node: object) -> bool:
    """Whether it is a statement with no effect, such as a docstring."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _dumped(node: object) -> object:
    """Like `ast.dump`, but the same in each Python, since empty fields are left out."""
    if isinstance(node, list):
        return [_dumped(item) for item in node if not _is_bare_constant(item)]
    if isinstance(node, ast.JoinedStr):  # some Pythons end one with an empty text
        return [_dumped(part) for part in node.values if getattr(part, "value", None) != ""]
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = {
        name: _dumped(value)
        for name, value in sorted(ast.iter_fields(node))
        if name not in _IGNORED_FIELDS and value is not None and value != []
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
    """Whether this source gives that code. Nothing is run.

    This tells lambdas on one line apart, and notices a file that was edited since its import.
    """
    module = ast.parse(f"def outer({', '.join(code.co_freevars)}): pass")
    outer = module.body[0]
    assert isinstance(outer, ast.FunctionDef)
    # Inside a function, its free variables compile as they did where it was written.
    outer.body = [ast.Return(definition) if isinstance(definition, ast.Lambda) else definition]
    flags = code.co_flags & __future__.annotations.compiler_flag
    try:
        compiled = compile(ast.fix_missing_locations(module), "", "exec", flags, dont_inherit=True)
    except SyntaxError:  # another function's `nonlocal`
        return False
    for _ in ("outer", "described"):
        nested = [constant for constant in compiled.co_consts if isinstance(constant, CodeType)]
        compiled = nested[-1]
    return _bytecode_hash(compiled) == _bytecode_hash(code)


@functools.lru_cache(maxsize=16)
def _definitions(source: str) -> list[tuple[int, Definition]]:
    """Each function and lambda in the source, with its first line."""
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
    return Code(python=platform.python_version(), bytecode=_bytecode_hash(code), syntax=syntax)
