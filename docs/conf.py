"""Settings for ``make docs``."""

import dataclasses
import inspect
from pathlib import Path

import mcstat

project = "mcstat"
release = mcstat.__version__
html_title = "mcstat"
html_theme = "furo"
html_show_copyright = False
html_theme_options = {"light_css_variables": {"code-font-size": "74%"}}  # for 100 columns
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: quotes in docstrings stand around Python strings.
# Sphinx's own fields drop the trailing underscore of a fitted attribute, and garble "a, b : type".
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
autosummary_generate = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

_PACKAGES = [
    *("generators", "samplers", "models", "payoffs", "variance_reduction", "exercise"),
    *("risk", "diagnostics", "plot", "analytic"),
]


def _skip_foreign_members(app, what, name, member, skip, options):
    """Leave out scikit-learn's parameters, and what else comes from it or the standard library."""
    function = getattr(member, "fget", member)
    is_ours = str(getattr(function, "__module__", "")).startswith("mcstat")
    is_plumbing = name in ("get_params", "set_params") or name.endswith("_request")
    return True if what == "class" and (is_plumbing or not is_ours) else None


def _hide_constructors_of_results(app, what, name, obj, options, signature, annotation):
    """mcstat makes the results, so their constructors are not public."""
    return ("", None) if dataclasses.is_dataclass(obj) else None


def _write_reference(app):
    """One page for each public package."""
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for module in [mcstat, *(getattr(mcstat, name) for name in _PACKAGES)]:
        title = module.__name__
        lines = [title, "=" * len(title), "", f".. automodule:: {title}", ""]
        names = sorted(module.__all__, key=str.lower)
        lines += [
            ".. autosummary::",
            "   :nosignatures:",
            "",
            *(f"   {name}" for name in names),
            "",
        ]
        for name in names:
            if inspect.isclass(getattr(module, name)):
                lines += [f".. autoclass:: {name}", "   :members:", "   :inherited-members:", ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        (folder / f"{title}.rst").write_text("\n".join(lines), encoding="utf-8")


def setup(app):
    app.connect("builder-inited", _write_reference)
    app.connect("autodoc-skip-member", _skip_foreign_members)
    app.connect("autodoc-process-signature", _hide_constructors_of_results)
