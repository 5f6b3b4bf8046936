"""`lowgear emulate` runs from an installation outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

CHECKOUT = Path(__file__).parents[2]


def run(*words, **settings):
    done = subprocess.run(words, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def link_dependencies(distribution, packages):
    """Link what it declares, and only that, from this environment: downloading takes minutes."""
    for requirement in map(Requirement, distribution.requires or ()):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        dependency = metadata.distribution(requirement.name)
        assert requirement.specifier.contains(dependency.version, prereleases=True), requirement
        for name in {file.parts[0] for file in dependency.files} - {"..", "__pycache__"}:
            if not (packages / name).exists():
                (packages / name).symlink_to(dependency.locate_file(name))
        link_dependencies(dependency, packages)


def install_and_emulate(source, folder, *arguments):
    home = folder / "environment"
    venv.create(home, symlinks=True)
    run(sys.executable, "-m", "pip", "--python", home, "install", "--no-deps", source, cwd=folder)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (installed,) = metadata.distributions(name="lowgear", path=[str(packages)])
    link_dependencies(installed, packages)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [home / "bin" / "lowgear", "emulate", "--requests", "600", "--json", *arguments]
    result = json.loads(run(*command, cwd=folder, env=environment))
    assert (result["requests"], result["failed"], len(result["servers"])) == (600, 0, 10)
    return result


def test_from_a_built_wheel(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, CHECKOUT)
    (wheel,) = tmp_path.glob("*.whl")
    assert install_and_emulate(wheel, tmp_path)["planned_power"] < 13_500


def test_from_a_git_url(tmp_path):
    result = install_and_emulate(f"git+{CHECKOUT.as_uri()}", tmp_path, "--method", "m2")
    assert round(result["planned_power"]) == 16_767
