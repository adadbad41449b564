import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    """A real compiled program, in a folder whose name would trip a shell."""
    if (compiler := shutil.which("cc")) is None:
        pytest.skip("there is no C compiler")
    program = tmp_path_factory.mktemp("it's a $folder") / "walk"
    subprocess.run([compiler, Path(__file__).with_name("walk.c"), "-o", program], check=True)
    return program
