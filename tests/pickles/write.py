"""Write the samples with a released jkf: `python -m tests.pickles.write CHECKOUT NAME`.

CHECKOUT is a folder that holds that release, and NAME the folder to fill, beside this file. Each
file holds an object whose lazy fields are unread, and the values that the release gives for it.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax


def main(checkout, release):
    sys.path.insert(0, checkout)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # some samples are runs that went wrong
    from tests.pickles.samples import jkf, samples, values

    assert Path(jkf.__file__).resolve().is_relative_to(Path(checkout).resolve())
    folder = Path(__file__).with_name(release)
    folder.mkdir(exist_ok=True)
    for name, sample in samples():
        saved = pickle.dumps(sample)
        expected = values(name, pickle.loads(saved))
        (folder / f"{name}.pkl").write_bytes(saved + pickle.dumps(expected))


if __name__ == "__main__":
    main(*sys.argv[1:])
