"""The hand-written stubs, against the kernels that they describe."""

import ast
import enum
import re

import pytest
from kernel_sources import SOURCES, classes, compiled


def source_arguments(text, name):
    """The arguments of a `def` in Cython source, as (name, has a default), or None."""
    found = re.search(rf"^ *(?:def|cpdef \w+) {name}\((.*?)\)(?: except -1)?:", text, re.M | re.S)
    return found and [
        (argument.split("=")[0].split()[-1], "=" in argument)
        for argument in found[1].split(",")
        if argument.strip()
    ]


def stub_arguments(function):
    arguments, n_defaults = function.args.args, len(function.args.defaults)
    return [(each.arg, i >= len(arguments) - n_defaults) for i, each in enumerate(arguments)]


def method_arguments(text, cls, name):
    """A method's arguments in the source, from the class itself or from its nearest base."""
    for base in cls.__mro__:
        body = re.search(rf"^cdef class {base.__name__}\b.*\n(?:(?: .*)?\n)*", text, re.M)
        if body and (found := source_arguments(body[0], name)):
            return found
    return None


def stub_members(nodes):
    return {
        node.target.id if isinstance(node, ast.AnnAssign) else node.name: node
        for node in nodes
        if isinstance(node, ast.AnnAssign | ast.FunctionDef | ast.ClassDef)
    }


def stub_constructor(stub, name):
    own = stub_members(stub[name].body).get("__init__")
    return own or stub_constructor(stub, stub[name].bases[0].id)


def check_stub(text, stub_text, module):
    stub = stub_members(ast.parse(stub_text).body)
    public = {name: node for name, node in stub.items() if not name.startswith("_")}
    defined = classes(module)
    # Only a base class, which nothing constructs, may be left out.
    required = {name for name, cls in defined.items() if not cls.__subclasses__()}
    required |= set(re.findall(r"^def (\w+)", text, re.M))
    assert required <= set(public) <= set(vars(module))
    for name, node in public.items():
        if isinstance(node, ast.FunctionDef):
            assert stub_arguments(node) == source_arguments(text, name), name
        elif isinstance(getattr(module, name), enum.EnumType):
            assert [each.targets[0].id for each in node.body] == list(defined[name].__members__)
        elif isinstance(node, ast.ClassDef) and name != "Stage":
            cls = defined[name]
            constructor = method_arguments(text, cls, "__init__")
            constructor = constructor or method_arguments(text, cls, "__cinit__")
            assert stub_arguments(stub_constructor(stub, name)) == constructor, name
            for member, declared in stub_members(node.body).items():
                assert hasattr(cls, member), (name, member)
                if isinstance(declared, ast.FunctionDef) and member != "__init__":
                    assert stub_arguments(declared) == method_arguments(text, cls, member), member


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.stem)
def test_a_stub_has_its_kernels_names_and_arguments(source):
    check_stub(source.read_text("utf-8"), source.with_suffix(".pyi").read_text(), compiled(source))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("class Store", "class Save"), ("first_column", "column"), (" = 0", ""), ("rows: Rows, ", "")],
)
def test_a_wrong_stub_is_caught(right, wrong):
    (source,) = (source for source in SOURCES if source.stem == "transfer")
    stub = source.with_suffix(".pyi").read_text().replace(right, wrong)
    with pytest.raises(AssertionError):
        check_stub(source.read_text("utf-8"), stub, compiled(source))


def test_no_two_kernels_have_a_class_of_the_same_name():
    names = [name for source in SOURCES for name in classes(compiled(source))]
    assert len(names) == len(set(names)) > 0
