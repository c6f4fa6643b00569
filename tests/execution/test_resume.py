import pickle
from pathlib import Path

import pytest

from nlpepi.execution.checkpoints import INPUTS, discard
from nlpepi.execution.executor import open_executor


def run(folder, *, stop_at=None, seed=1):
    """The results of four jobs, and which of them had to be computed."""
    computed = []

    def job(x):
        if x == stop_at:
            raise KeyboardInterrupt
        computed.append(x)
        return x * seed

    with open_executor(resume=folder, inputs=lambda: {"model": "m", "seed": seed}) as executor:
        results = executor.map(job, {f"../{x}": (x,) for x in range(4)}, "regions")
    return list(results.values()), computed


@pytest.fixture
def folder(tmp_path):
    """A run that was interrupted after two jobs."""
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / ".progress", stop_at=2)
    return tmp_path / ".progress"


def kept(folder):
    return [path for path in folder.iterdir() if path.name != INPUTS]


def test_the_same_run_resumes(folder, capsys):
    assert run(folder) == ([0, 1, 2, 3], [2, 3])
    assert "Resuming regions: 2 of 4" in capsys.readouterr().err


def test_changed_inputs_are_named_and_not_reused(folder, capsys):
    assert run(folder, seed=2) == ([0, 2, 4, 6], [0, 1, 2, 3])
    assert "the seed changed" in capsys.readouterr().err
    assert len(kept(folder)) == 4


def test_another_version_starts_afresh(folder, capsys, monkeypatch):
    monkeypatch.setattr("nlpepi.execution.checkpoints.__version__", "99")
    assert run(folder)[1] == [0, 1, 2, 3]
    assert "version" in capsys.readouterr().err


def test_stale_results_are_not_reused_even_if_the_list_of_inputs_is_lost(folder):
    (folder / INPUTS).write_text("{")
    assert run(folder, seed=2)[0] == [0, 2, 4, 6]


def test_a_torn_file_is_recomputed(folder):
    file = kept(folder)[0]
    file.write_bytes(file.read_bytes()[:-1])
    results, computed = run(folder)
    assert (results, len(computed)) == ([0, 1, 2, 3], 3)


def test_files_cannot_stand_in_for_each_other(folder):
    first, second = kept(folder)
    second.write_bytes(first.read_bytes())
    assert run(folder)[0] == [0, 1, 2, 3]


def test_a_file_that_we_did_not_write_is_never_unpickled(folder, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    for file in kept(folder):
        file.write_bytes(file.read_bytes()[:32] + pickle.dumps(Marker()))
    assert run(folder) == ([0, 1, 2, 3], [0, 1, 2, 3])
    assert not (tmp_path / "unpickled").exists()


def test_another_users_progress_is_recomputed(folder, tmp_path):
    (tmp_path / "state" / "resume.key").unlink()
    assert run(folder)[1] == [0, 1, 2, 3]


def test_maps_with_the_same_keys_are_kept_apart(tmp_path):
    for _ in range(2):
        with open_executor(resume=tmp_path / "kept") as executor:
            assert [executor.map(abs, {"a": (x,)})["a"] for x in (-1, -2)] == [1, 2]


def test_a_folder_that_cannot_be_written_does_not_stop_the_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "inside")[0] == [0, 1, 2, 3]
    assert capsys.readouterr().err.count("cannot keep progress") == 1


def test_discarding_removes_only_our_files(folder):
    (folder / "notes.txt").touch()
    discard(folder)
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    (folder / "notes.txt").unlink()
    discard(folder)
    assert not folder.exists()
