"""Create a conda environment with py-rattler, for machines that have no conda tool.

Usage: create_environment.py ENVIRONMENT_YML PREFIX
"""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import rattler
import yaml


async def create(specification: Path, prefix: Path) -> None:
    wanted = yaml.safe_load(specification.read_text())
    channels = [channel for channel in wanted["channels"] if channel != "nodefaults"]
    packages = [entry for entry in wanted["dependencies"] if isinstance(entry, str)]
    records = await rattler.solve(channels, packages, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, target_prefix=prefix, show_progress=False)
    for entry in wanted["dependencies"]:
        if entry not in packages:
            subprocess.run([prefix / "bin" / "python", "-m", "pip", "install", "--quiet", *entry["pip"]], check=True)


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2])))
    # py-rattler's worker threads can crash an interpreter that shuts down around them.
    os._exit(0)
