"""The run behind the stored samples.

When a format gains a version, `python -m tests.stored.samples` adds its sample. Older ones stay.
"""

import shutil
import tempfile
from pathlib import Path

import jaxrare as jr
from jaxrare.estimation import checkpoints, result
from jaxrare.proposals import learned
from tests.support import OVERFLOW, walk

FOLDER = Path(__file__).parent
VERSIONS = {
    "result": result.FORMAT_VERSION,
    "checkpoint": checkpoints.FORMAT_VERSION,
    "proposal": learned.FORMAT_VERSION,
}


def write_missing():
    with tempfile.TemporaryDirectory() as folder:
        found = jr.estimate(walk(), OVERFLOW, paths=5000, seed=11, checkpoint=folder)
        found.save(Path(folder) / "result.zip")
        found.proposal.save(Path(folder) / "proposal.zip")
        for kind, version in VERSIONS.items():
            if not (FOLDER / f"{kind}-{version}.zip").exists():
                shutil.copy(Path(folder) / f"{kind}.zip", FOLDER / f"{kind}-{version}.zip")


if __name__ == "__main__":
    write_missing()
