import re
from pathlib import Path

import numpy as np

MANUAL = Path(__file__).parents[2] / "docs" / "recordings.md"


def test_the_manual_runs_and_its_comments_are_true(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    assert names["recordings"].ids == ["monday", "tuesday"]
    np.testing.assert_array_equal(names["recordings"][0]["heading"], [358, 359, np.nan, 361])
    assert names["encoder"].modes == 3
