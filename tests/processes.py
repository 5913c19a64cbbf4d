"""For what can be seen only in a new interpreter."""

import os
import subprocess
import sys
from pathlib import Path


def run_python(program, **environment):
    """Run it with every warning shown. A variable set to None is removed."""
    merged = {
        name: value for name, value in (os.environ | environment).items() if value is not None
    }
    command, root = [sys.executable, "-W", "always", "-c", program], Path(__file__).parents[1]
    done = subprocess.run(
        command, env=merged, cwd=root, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stderr
    return done
