import torch

from torchnc.cli import main
from torchnc.run import device_check


def test_every_solver_is_checked(capsys):
    assert (
        main(["check-device", "--device", "cuda" if torch.cuda.is_available() else "cpu", "--rows", "500"])
        == 0
    )
    lines = capsys.readouterr().out.splitlines()
    assert {line.split()[0] for line in lines} == {"nystrom", "random_features", "cholesky", "cg"}
    assert all(line.endswith("ok") for line in lines)


def test_a_disagreement_fails_the_command(capsys, monkeypatch):
    wrong = device_check.Check("nystrom", 500, "float32", 1.0, 1.0, gap=0.2)
    monkeypatch.setattr("torchnc.cli.check_device", lambda *_: [wrong])
    assert main(["check-device"]) == 1
    assert "FAILED" in capsys.readouterr().out
