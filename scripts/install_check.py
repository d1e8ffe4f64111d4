"""Check that git and a wheel install the same files, and that the demo runs with only the declared dependencies.

It needs only the standard library, so that it can run while the tests' own packages are being installed.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(folder: Path) -> None:
    def run(*words: str | Path) -> str:
        ran = subprocess.run(words, cwd=folder, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    pip = (folder / "venv/bin/pip", "--quiet")
    run(sys.executable, "-m", "venv", "venv")
    run(*pip, "wheel", "--no-deps", ROOT)
    installed = []
    for source in (f"git+file://{ROOT}", next(folder.glob("dpipe-*.whl"))):
        run(*pip, "uninstall", "--yes", "dpipe")
        run(*pip, "install", "--no-compile", source)
        installed.append({path for path in folder.glob("venv/lib/*/site-packages/dpipe/**/*") if path.is_file()})
    assert installed[0] == installed[1]
    assert "truth" in run(folder / "venv/bin/dpipe", "demo", "--days", "40")
    first = next(csv.DictReader((folder / "dpipe-demo/budget.csv").read_text("utf-8").splitlines()))
    assert 1 < float(first["tg_per_year"]) < 5
    assert (folder / "dpipe-demo/map.png").exists()


if __name__ == "__main__":
    if not (ROOT / ".git").exists():
        print("The clean install is not checked: this is not a git checkout.")
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
    print("A clean install runs the demo.")
