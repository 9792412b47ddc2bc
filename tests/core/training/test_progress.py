from itertools import count

from dpfm_core.training import progress


def test_a_log_gets_whole_lines_now_and_then(capsys, monkeypatch):
    class Clock:
        monotonic = count(0, 7).__next__

    monkeypatch.setattr(progress, "time", Clock)
    bar = progress.Bar(range(2, 9), initial=2, total=9, unit="step")
    for _ in bar:
        bar.set_postfix({"loss": 0.5}, refresh=False)
    *lines, rest = capsys.readouterr().err.split("\n")
    assert [line.split()[1] for line in lines] == ["5/9", "8/9", "9/9"]
    assert all(line.isprintable() and "loss=0.5" in line for line in lines)
    assert not rest
