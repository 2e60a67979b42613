import sys
from pathlib import Path

# `python -m pytest` puts the checkout on the path, where the uncompiled sources would shadow the
# installed package.
_ROOT = Path(__file__).resolve().parents[1]
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != _ROOT]
