"""The accelerator's command, in its quick form on the CPU."""

from benchmarks import store
from benchmarks.__main__ import main


def test_it_checks_first_and_then_times(tmp_path):
    main(["gpu", "--quick", "--parts", "checks", "timings", "--results", str(tmp_path)])
    *checks, timing = store.read(tmp_path / "gpu.jsonl")
    assert len(checks) == 4 and all(check["passed"] for check in checks) and timing["rate"] > 0
