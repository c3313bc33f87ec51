"""Writes docs/reference.md from the docstrings of the public names."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/reference.md"
PACKAGES = (
    *("", ".batches", ".io", ".dereverb", ".networks", ".acoustics", ".dsp", ".metrics"),
    *(".metrics.losses", ".blind_t60", ".simulation", ".estimation", ".report", ".pretrained"),
    *(".training.config", ".training.scenes"),
)
HEAD = """# API reference

Every public name, by package. [Python API](api.md) introduces them, and `help()` adds examples.
`python scripts/write_reference.py` writes this page from the docstrings."""
Definition = ast.ClassDef | ast.FunctionDef


def definition(thing: object) -> Definition:
    found = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]  # type: ignore[arg-type]
    assert isinstance(found, Definition)
    return found


def signature(name: str, function: ast.FunctionDef) -> str:
    """As written in the source, so that it is the same under every version of Python and torch."""
    arguments = function.args
    arguments.args = [each for each in arguments.args if each.arg not in ("self", "cls")]
    result = ast.unparse(function.returns) if function.returns else "None"
    return f"{name}({ast.unparse(arguments)})" + f" -> {result}" * (result != "None")


def constructor(cls: type) -> str:
    fields = {}
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("ddsp_dereverb")]
    for owner in owners:
        for part in definition(owner).body:
            if isinstance(part, ast.FunctionDef) and part.name == "__init__":
                return signature(cls.__name__, part)
    if issubclass(cls, BaseException):
        return f"{cls.__name__}(message: str)"
    for owner in reversed(owners):
        parts = (part for part in definition(owner).body if isinstance(part, ast.AnnAssign))
        given = (part for part in parts if "ClassVar" not in ast.unparse(part.annotation))
        fields |= {ast.unparse(part.target): ast.unparse(part) for part in given}
    return f"{cls.__name__}({', '.join(x for name, x in fields.items() if name[0] != '_')})"


def code_block(call: str) -> str:
    """Lines break only between arguments."""
    unbroken = re.sub(r" (?!\w+: |\*)", "\N{NO-BREAK SPACE}", call)
    block = textwrap.fill(unbroken, 110, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return block.replace("\N{NO-BREAK SPACE}", " ")


def prose(node: Definition) -> list[str]:
    """The docstring's paragraphs as Markdown, without its examples."""
    found = []
    for paragraph in filter(None, (ast.get_docstring(node) or "").split("\n\n")):
        title, _, rest = paragraph.partition("\n")
        if title.startswith(("Example", ">>>")):
            break
        if title in ("Args:", "Attributes:"):
            entries = re.split(r"\n(?=\S)", textwrap.dedent(rest))
            items = (" ".join(entry.split()).partition(": ") for entry in entries)
            paragraph = "\n".join(f"- `{names}`: {text}" for names, _, text in items)
        found.append(re.sub(r"(`[^`]*`)|([*_<])", lambda m: m[1] or f"\\{m[2]}", paragraph))
    return found


def entry(name: str, thing: object) -> list[str]:
    node = definition(thing)
    if isinstance(node, ast.FunctionDef):
        call, methods = signature(name, node), []
    else:
        assert isinstance(thing, type)
        call = constructor(thing)
        methods = [
            part
            for part in node.body
            if isinstance(part, ast.FunctionDef) and not part.name.startswith("_")
            if part.name == "forward"
            or (ast.get_docstring(part) and not part.name.endswith("dict"))
        ]
        if not any(part.name == "forward" for part in methods) and name.endswith("Loss"):
            methods.append(definition(thing.forward))  # losses inherit theirs
    told = []
    for method in methods:
        is_value = any(ast.unparse(each) == "property" for each in method.decorator_list)
        called = method.name if is_value else signature(method.name, method)
        told.append(f"**`.{called}`** " + " ".join(" ".join(prose(method)).split()))
    return [f"### {name}", code_block(call), *prose(node), *map(str.strip, told)]


def page() -> str:
    parts, seen = [HEAD], set()
    for suffix in PACKAGES:
        module = importlib.import_module(f"ddsp_dereverb{suffix}")
        things = {name: getattr(module, name) for name in sorted(module.__all__)}
        things = {name: x for name, x in things.items() if callable(x) and x not in seen}
        seen |= set(things.values())
        if things:
            parts.append(f"## `{module.__name__}`")
        for name, thing in things.items():
            parts += entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
