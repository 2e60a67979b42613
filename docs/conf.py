"""Settings for ``make docs``."""

import inspect
from pathlib import Path

import mcstat

project = "mcstat"
release = mcstat.__version__
html_title = "mcstat"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
napoleon_use_ivar = True
napoleon_use_rtype = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

_PACKAGES = [
    *("generators", "samplers", "models", "payoffs", "variance_reduction", "exercise"),
    *("risk", "diagnostics", "plot", "analytic"),
]


def _skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what classes inherit from scikit-learn and the standard library."""
    function = getattr(member, "fget", member)
    is_ours = str(getattr(function, "__module__", "")).startswith("mcstat")
    return True if what == "class" and (not is_ours or name == "get_params") else None


def _write_reference(app):
    """One page for each public package."""
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for module in [mcstat, *(getattr(mcstat, name) for name in _PACKAGES)]:
        title = module.__name__
        lines = [title, "=" * len(title), "", f".. automodule:: {title}", ""]
        for name in module.__all__:
            if inspect.isclass(getattr(module, name)):
                lines += [f".. autoclass:: {name}", "   :members:", "   :inherited-members:", ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        (folder / f"{title}.rst").write_text("\n".join(lines), encoding="utf-8")


def setup(app):
    app.connect("builder-inited", _write_reference)
    app.connect("autodoc-skip-member", _skip_foreign_members)
