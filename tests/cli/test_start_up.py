"""What makes the command quick is what it does not import. benchmarks/commands.py has the times."""

import subprocess
import sys

SLOW = ("lightning", "matplotlib", "numba", "sklearn", "scipy.optimize", "scipy.stats", "plotly", "torch._dynamo")
SCRIPT = f"""
import sys
from mortorch.cli.main import main

for words in sys.argv[1:]:
    sys.argv[1:] = words.split()
    main()
    assert not (slow := [name for name in {SLOW} if name in sys.modules]), (words, slow)
"""


def test_quick_commands_import_nothing_slow(tmp_path):
    commands = [
        "describe",
        "model=lc data.test_years=[2010,2019] output_dir=lc",
        "checkpoint=lc output_dir=again",
        "checkpoint=pretrained data.ages=[0,100] output_dir=pretrained",
    ]
    ended = subprocess.run([sys.executable, "-c", SCRIPT, *commands], cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert (tmp_path / "pretrained/report.html").is_file()


def test_a_mistyped_key_is_named_before_torch_is_imported(tmp_path):
    script = "import sys; sys.modules['torch'] = None; from mortorch.cli.main import main; main()"
    ended = subprocess.run([sys.executable, "-c", script, "horizn=10"], cwd=tmp_path, capture_output=True, text=True)
    assert "did you mean horizon?" in ended.stderr
