"""A page for each public name, and links to these pages from the names in the text."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes

import ecosim as es

MODULES = (es, es.analysis, es.plot, es.catalog, es.chance)
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}
# The manual's names for objects of these classes.
OBJECTS = {"model": "Ecosystem", "fit": "Fit"}


def write(folder):
    for module in MODULES:
        (place := folder / module.__name__).mkdir(parents=True)
        names = [name for name in PUBLIC if name.rpartition(".")[0] == module.__name__]
        names.sort(key=str.lower)
        # Some file systems would take the pages of `Fit` and `fit` for one.
        files = [name + ".class" * inspect.isclass(PUBLIC[name]) for name in names]
        for name, file in zip(names, files, strict=True):
            (place / f"{file}.rst").write_text(_page(name), "utf-8")
        index = [
            _title(module.__name__),
            f".. automodule:: {module.__name__}",
            f".. currentmodule:: {module.__name__}",
            _directive("autosummary::", [":nosignatures:", "", *map(_short, names)]),
            _directive("toctree::", [":hidden:", "", *(f"{file}.rst" for file in files)]),
        ]
        (place / "index.rst").write_text("\n\n".join(index), "utf-8")


def _page(name):
    directive, options = "autofunction", []
    if inspect.isclass(kind := PUBLIC[name]):
        # Members of a public or a foreign base class are described with that class.
        described = [
            base.__name__
            for base in kind.__mro__[1:]
            if base in PUBLIC.values() or not base.__module__.startswith("ecosim")
        ]
        directive = "autoclass"
        options = [":members:", f":inherited-members: {', '.join(described)}"]
    return f"{_title(_short(name))}\n\n{_directive(f'{directive}:: {name}', options)}\n"


def _short(name):
    return name.rpartition(".")[2]


def _title(text):
    return f"{text}\n{'=' * len(text)}"


def _directive(head, lines):
    return "\n".join([f".. {head}", *(f"   {line}" for line in lines)])


def _target(code):
    """The public name that a piece of code such as `es.fit(...)` or `model.run` begins with."""
    match = re.fullmatch(r"(?:es\.)?([\w.]+)(\(.*\))?", code, re.S)
    if not match or re.fullmatch(r"[a-z_]+", code):  # A bare word may be an argument.
        return None
    head, _, member = match[1].partition(".")
    if member and (owner := OBJECTS.get(head, head))[:1].isupper():
        return f"ecosim.{owner}.{member}"
    names = [f"{module.__name__}.{match[1]}" for module in (es, es.analysis)]
    return next((name for name in names if name in PUBLIC), None)


def link_names(app, tree):
    for node in list(tree.findall(nodes.literal)):
        linked = isinstance(node.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if not linked and (target := _target(node.astext())):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            link += node.deepcopy()
            node.replace_self(link)


def hide_constructor(app, what, name, value, options, signature, returns):
    """Users get results from functions, so the arguments that make one would only confuse."""
    if what == "class" and signature and "\nParameters\n" not in inspect.getdoc(value):
        return "", None


def keep_colons(app, what, name, value, options, lines):
    """Give a property an empty type, or Napoleon takes the words before its first colon."""
    if what in ("property", "attribute") and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-signature", hide_constructor)
