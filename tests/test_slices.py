"""Six runs of CI cover the exhaustive tests."""

import collections
import shutil
import subprocess
from types import SimpleNamespace

import pytest
import slices
from conftest import COLLECTED, pytest_collection_modifyitems


@pytest.fixture
def items(pytestconfig):
    """All that this run has collected, whatever its marks."""
    collected = pytestconfig.stash[COLLECTED]
    if len(slices.dealt(collected)) < 400:
        pytest.skip("only a part of the tests was collected")
    return collected


def kept_by(chosen, items):
    """The ids that the option --slice leaves."""
    hook = SimpleNamespace(pytest_deselected=lambda items: None)
    config = SimpleNamespace(getoption=lambda name: chosen, hook=hook, stash={})
    kept = list(items)
    pytest_collection_modifyitems(config, kept)
    return {item.nodeid for item in kept}


def test_the_slices_partition_the_exhaustive_tests_and_leave_the_others(items):
    tier = {item.nodeid for item in items if item.get_closest_marker("exhaustive")}
    others = {item.nodeid for item in items} - tier
    runs = [kept_by(chosen, items) for chosen in range(slices.COUNT)]
    assert all(others <= run for run in runs)
    parts = [run - others for run in runs]
    assert sorted(name for part in parts for name in part) == sorted(tier)
    sizes = [len(part) for part in parts]
    assert max(sizes) < 1.4 * min(sizes)


def test_the_tests_of_one_costly_fixture_are_in_one_slice(items):
    slice_of = slices.dealt(items)
    by_model = collections.defaultdict(set)
    for item in items:
        if item.path.name == "test_every_model.py" and item.nodeid in slice_of:
            by_model[item.callspec.params["study"]].add(slice_of[item.nodeid])
    assert all(len(chosen) == 1 for chosen in by_model.values())
    assert set.union(*by_model.values()) == set(range(slices.COUNT))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_slice_rotates_with_the_commit_even_in_a_shallow_clone(tmp_path):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        command = ["git", *author, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout

    git("init")
    chosen = []
    for _ in range(slices.COUNT):
        git("commit", "--allow-empty", "--no-gpg-sign", "--message=empty")
        chosen.append(slices.slice_of_commit(tmp_path))
    assert sorted(chosen) == list(range(slices.COUNT))

    git("clone", "--depth=1", tmp_path.as_uri(), "shallow")
    by_hash = int(git("rev-parse", "HEAD"), 16) % slices.COUNT
    assert slices.slice_of_commit(tmp_path / "shallow") == by_hash


def test_there_is_a_slice_with_no_git(tmp_path, monkeypatch):
    assert slices.slice_of_commit(tmp_path) in range(slices.COUNT)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert slices.slice_of_commit(tmp_path) in range(slices.COUNT)
