"""Install the programs that only benchmarks need, once, in the virtual environment."""

import subprocess
import sys
from pathlib import Path

HOME = Path(sys.prefix, "tools")


def npm_package(name, version):
    """Install an npm package if it is missing, and return its folder."""
    if not (folder := HOME / f"{name}-{version}" / "node_modules" / name).exists():
        options = "--silent", "--ignore-scripts", "--prefix", folder.parents[1]
        subprocess.run(["npm", "install", *options, f"{name}@{version}"], check=True)
    return folder


def python_package(name, version):
    """Install a Python package if it is missing, and return the folder to put on PYTHONPATH."""
    if not (folder := HOME / f"{name}-{version}").exists():
        options = "--quiet", "--target", folder, f"{name}=={version}"
        subprocess.run([sys.executable, "-m", "pip", "install", *options], check=True)
    return folder
