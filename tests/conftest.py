import signal
import sys
from pathlib import Path

from hypothesis import settings

# `python -m pytest` puts the checkout on the path, where the uncompiled sources would shadow the
# installed package.
_ROOT = Path(__file__).resolve().parents[1]
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != _ROOT]

# A shell starts a background job with Ctrl-C ignored, and Python then installs no handler for it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
