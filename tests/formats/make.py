"""`python tests/formats/make.py`: record the run folders of the current format, with the daemon.

Run it when the format's version rises. Once a version is released, its folders never change.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from fpws_services.storage.files import FORMAT_VERSION
from fpws_sim.server import serving

HERE = Path(__file__).parent
ESTIMATORS = ("auto", "egf:4", "pairwise")
BUDGET_S = 0.06
LEFT_OUT = shutil.ignore_patterns("logs", "lock", "*-shm", "*-wal")


def main():
    for estimator in ESTIMATORS:
        kept = HERE / f"version-{FORMAT_VERSION}" / estimator.partition(":")[0]
        with tempfile.TemporaryDirectory() as folder:
            with serving(HERE / "bench.toml", Path(folder)) as server:
                command = [sys.executable, "-m", "fpws_services", "run", server.bench_file.name]
                flags = [f"--estimator={estimator}", f"--exposure-budget={BUDGET_S}"]
                subprocess.run([*command, *flags, "--run-dir=run"], cwd=folder, check=True)
            shutil.rmtree(kept, ignore_errors=True)
            shutil.copytree(Path(folder, "run"), kept, ignore=LEFT_OUT)


if __name__ == "__main__":
    main()
