import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]


def test_git_and_a_wheel_install_the_same_files_and_the_demo_runs_with_only_the_declared_dependencies(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")

    def run(*words):
        ran = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    pip = (tmp_path / "venv/bin/pip", "--quiet")
    run(sys.executable, "-m", "venv", "venv")
    run(*pip, "wheel", "--no-deps", ROOT)
    installed = []
    for source in (f"git+file://{ROOT}", next(tmp_path.glob("dpipe-*.whl"))):
        run(*pip, "uninstall", "--yes", "dpipe")
        run(*pip, "install", "--no-compile", source)
        installed.append({path for path in tmp_path.glob("venv/lib/*/site-packages/dpipe/**/*") if path.is_file()})
    assert installed[0] == installed[1]
    assert "truth" in run(tmp_path / "venv/bin/dpipe", "demo", "--days", "40")
    assert 1 < pd.read_csv(tmp_path / "dpipe-demo/budget.csv").tg_per_year[0] < 5
    assert (tmp_path / "dpipe-demo/map.png").exists()
