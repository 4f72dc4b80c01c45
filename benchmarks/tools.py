"""Programs that only benchmarks need. They are installed in the virtual environment, once."""

import subprocess
import sys
from pathlib import Path

HOME = Path(sys.prefix, "tools")


def npm_package(name, version):
    """Return the folder of the package."""
    if not (folder := HOME / f"{name}-{version}" / "node_modules" / name).exists():
        options = "--silent", "--ignore-scripts", "--prefix", folder.parents[1]
        subprocess.run(["npm", "install", *options, f"{name}@{version}"], check=True)
    return folder


def python_package(name, version):
    """Return the folder for PYTHONPATH."""
    if not (folder := HOME / f"{name}-{version}").exists():
        options = "--quiet", "--target", folder, f"{name}=={version}"
        subprocess.run([sys.executable, "-m", "pip", "install", *options], check=True)
    return folder
