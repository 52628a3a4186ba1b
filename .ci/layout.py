"""Checks that each folder of src imports only from those below it, and no files in a circle."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

SOURCE = Path(__file__).parent.parent / "src"
TESTS = re.compile(r"\n#\[cfg\(test\)\]\n(?:pub )?mod (\w+)(?:;| \{\n.*?\n\})", re.DOTALL)
ELSEWHERE = re.compile(r"#\[path = .*\]\n.*mod \w+;")
COMMENT = re.compile(r"^ *//.*", re.MULTILINE)
USE = re.compile(r"^ *(pub(?:\(\w+\))? )?use (\w+::[^;]+);", re.MULTILINE)


def rows(library: str) -> dict[str, int]:
    """lib.rs has a paragraph of modules for each row, from the top."""
    paragraphs = enumerate(library.split("\n\n"))
    return {name: row for row, text in paragraphs for name in re.findall(r"mod (\w+);", text)}


def paths(tree: str) -> Iterator[Module]:
    """`a::{b, c::d}` gives a::b and a::c::d."""
    open_prefixes: list[Module] = [()]
    path: Module = ()
    for token in [*re.findall(r"\w+|[{},]", re.sub(r" as \w+", "", tree)), ","]:
        if token == "{":
            open_prefixes.append(open_prefixes[-1] + path)
        elif token not in ",}":
            path += (token,)
            continue
        elif path:
            yield open_prefixes[-1] + path
        if token == "}":
            open_prefixes.pop()
        path = ()


class Crate:
    def __init__(self, source: Path) -> None:
        self.texts: dict[Module, str] = {}
        self.read((), source / "lib.rs")

    def read(self, module: Module, file: Path) -> None:
        text = TESTS.sub("", ELSEWHERE.sub("", file.read_text()))
        self.texts[module] = text = COMMENT.sub("", text)
        for name in re.findall(r"mod (\w+);", text):
            plain = file.with_name(f"{name}.rs")
            self.read((*module, name), plain if plain.exists() else file.parent / name / "mod.rs")

    def definer(self, module: Module, path: Module) -> Module:
        """The module that defines what `path` names, through any re-exports."""
        for name in path:
            if name in ("crate", "super"):
                module = module[:-1] if name == "super" else ()
            elif (*module, name) in self.texts:
                module = (*module, name)
            elif name != "self":
                uses = (path for _, tree in USE.findall(self.texts[module]) for path in paths(tree))
                origin = next((use for use in uses if use[-1] == name and use != path), None)
                return self.definer(module, origin) if origin else module
        return module

    def imports(self, module: Module) -> set[Module]:
        text = self.texts[module]
        trees = [tree for is_public, tree in USE.findall(text) if not is_public]
        trees += re.findall(r"\b((?:crate|super)(?:::\w+)+)", USE.sub("", text))
        # A module's own code may use what it re-exports.
        code = USE.sub("", text)
        exported = (path for public, tree in USE.findall(text) if public for path in paths(tree))
        used = [path for path in exported if re.search(rf"\b{path[-1]}\b(?!;|`)", code)]
        used += [path for tree in trees for path in paths(tree)]
        used += [(name, item) for name, item in re.findall(r"(?<![:\w])(\w+)::(\w+)", code)]
        own = (p for p in used if p[0] in ("crate", "super") or (*module, p[0]) in self.texts)
        return {self.definer(module, path) for path in own} - {module, ()}


def faults(source: Path) -> Iterator[str]:
    crate = Crate(source)
    row = rows(crate.texts[()])
    graph = {module: crate.imports(module) for module in crate.texts if module}
    for module, imported in graph.items():
        for other in sorted(other for other in imported if row[other[0]] < row[module[0]]):
            yield f"{'::'.join(module)} imports {'::'.join(other)}, which is in a row above it."
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
            yield f"These import each other: {' -> '.join('::'.join(one) for one in circle)}."
            graph[circle[0]].discard(circle[1])


if __name__ == "__main__":
    sys.exit("\n".join(faults(SOURCE)) or None)
