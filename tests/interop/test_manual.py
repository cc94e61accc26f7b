"""The manual's examples run as they stand."""

import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs" / "interop.md"


def test_the_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    low, high = names["net"]["calls"].lambdas.flatten().sort().values
    assert low < 3 < 9 < high
    assert (tmp_path / "calls.dbn").is_file()
