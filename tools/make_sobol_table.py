"""Write Joe and Kuo's Sobol table in compact form, from the copy that SciPy installs.

Run ``python tools/make_sobol_table.py``. SciPy has no public accessor for the table, so mcstat
ships its own copy instead of reading SciPy's file at run time.
"""

from pathlib import Path

import numpy as np
import scipy.stats

SOURCE = Path(scipy.stats.__file__).with_name("_sobol_direction_numbers.npz")
TARGET = Path(__file__).parents[1] / "mcstat" / "generators" / "_sobol_table.npz"

if __name__ == "__main__":
    with np.load(SOURCE) as table:
        np.savez_compressed(
            TARGET,
            polynomials=table["poly"].astype(np.uint32),
            # Column by column, numbers of like size sit together and compress better.
            initial_numbers=np.asfortranarray(table["vinit"].astype(np.uint32)),
        )
