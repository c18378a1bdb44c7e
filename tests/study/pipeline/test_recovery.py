"""Failed replications, writes that are cut short, and damaged chunks."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from cpce_flow.errors import InputError
from cpce_flow.study.pipeline import steps, tasks
from cpce_flow.study.results.status import read_status
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.summary import summarise
from cpce_flow.study.results.verify import verify_store
from tests.study.studies import (
    assert_same_bytes,
    assert_same_numbers,
    cause_trouble,
    identities,
    load,
    model_calls,
    run_here,
    write_own_study,
    write_study,
)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recovery")
    run_here(write_own_study(folder), folder / "s.zarr")
    return folder / "s.zarr"


@pytest.mark.parametrize("keep_bounds", [True, False])
def test_failed_replications_are_recorded_and_tried_again(clean, tmp_path, keep_bounds):
    expected, store = load(clean), tmp_path / "s.zarr"
    study = write_own_study(tmp_path, keep_bounds=keep_bounds)
    bad_point = expected.validation_inputs[4, 30, 0]
    cause_trouble(tmp_path, **{"raise": [expected.design_inputs[1, 7, 0]], "nan": [bad_point]})
    run_here(study, store)

    results = load(store)
    assert results.done.values.tolist() == [True, False, True, True, False, True]
    assert (
        results.failure[1]
        .item()
        .startswith(
            "in the design, the model raised ZeroDivisionError: no convergence (model.py, line "
        )
    )
    assert f"validation set, the model returned nan at a = {bad_point.item()!r}" in (
        results.failure[4].item()
    )
    row = summarise(read_store(store))[0]
    assert (row.done, row.failed) == (4, 2)
    assert row.means["coverage"].value == pytest.approx(
        expected.coverage[[0, 2, 3, 5], 0, 0].mean()
    )

    cause_trouble(tmp_path)
    run_here(study, store)
    assert sorted(model_calls(tmp_path).values())[-3:] == [1, 2, 2]
    assert_same_numbers(load(store), expected.drop_vars([] if keep_bounds else ["lower", "upper"]))


@pytest.mark.parametrize("name", ["reference", "validation"])
def test_a_failure_in_a_shared_set_fails_every_replication(tmp_path, name):
    study, store = write_own_study(tmp_path, shared_validation=True), tmp_path / "s.zarr"
    run_here(study, tmp_path / "clean.zarr")
    points = read_store(tmp_path / "clean.zarr")["one"].sets[f"{name}-set"].read()
    cause_trouble(tmp_path, nan=[points[-1, 0]])
    run_here(study, store)
    assert all(f"in the shared {name} set" in reason for reason in load(store).failure.values)
    cause_trouble(tmp_path)
    run_here(study, store)
    assert_same_bytes(store, tmp_path / "clean.zarr")


def test_a_numerical_error_costs_one_replication(tmp_path, monkeypatch):
    def predict(case, training, x, half_width, row, *more, working=steps.predict):
        if row == 2:
            raise np.linalg.LinAlgError("SVD did not converge")
        return working(case, training, x, half_width, row, *more)

    monkeypatch.setattr(steps, "predict", predict)
    run_here(write_study(tmp_path), tmp_path / "s.zarr")
    (status,) = read_status(tmp_path / "s.zarr").cases
    assert status.done == 5
    assert status.examples == [(2, "the intervals raised LinAlgError: SVD did not converge")]


@pytest.mark.parametrize("returned", ["None", "x", "x[:, 0] * 1j", "1.0", "[[1], []]", "'ab'"])
def test_a_model_that_returns_the_wrong_thing_ends_the_run(tmp_path, returned):
    study = write_own_study(tmp_path)
    (tmp_path / "model.py").write_text(f"def wave(x): return {returned}")
    with pytest.raises(InputError, match="must return one real number for each row"):
        run_here(study, tmp_path / "s.zarr")


@pytest.mark.parametrize("keep_bounds", [True, False])
def test_a_run_may_stop_at_any_write(tmp_path, monkeypatch, keep_bounds):
    """One store meets a full disk again and again, each time a little further on."""
    keys = {"replications": 3, "block_size": 2, "methods": ["reference", "split"]}
    study, store = write_study(tmp_path, keep_bounds=keep_bounds, **keys), tmp_path / "s.zarr"
    run_here(study, tmp_path / "clean.zarr")
    expected = load(tmp_path / "clean.zarr")
    replace, written, stops = Path.replace, set(), 0

    def stop_at_each_new_file(source, target):
        if target not in written:
            written.add(target)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", stop_at_each_new_file)
    while True:
        try:
            run_here(study, store)
            break
        except OSError:
            stops += 1
        if stops > 1:
            stored = read_store(store)["one"]
            for rows, done in stored.finished_blocks():
                coverage = stored.arrays["coverage"].read({"replication": rows})
                np.testing.assert_array_equal(coverage[done], expected.coverage.values[rows][done])
    assert stops > 100
    assert_same_bytes(store, tmp_path / "clean.zarr")


def test_no_write_renames_between_folders(tmp_path, monkeypatch):
    """On Lustre that takes a lock on the whole file system."""
    moves = []
    for name in ("rename", "replace"):

        def move(source, target, working=getattr(os, name)):  # noqa: B008
            moves.append((Path(source).parent, Path(target).parent))
            working(source, target)

        monkeypatch.setattr(os, name, move)
    run_here(write_own_study(tmp_path), tmp_path / "s.zarr")
    assert len(moves) > 100
    assert [(source, target) for source, target in moves if source != target] == []


def test_a_slow_part_saves_each_replication(tmp_path, monkeypatch):
    def draw_design(stored, row, working=steps.draw_design):
        if row == 3:
            raise KeyboardInterrupt
        return working(stored, row)

    study = write_own_study(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "CHECKPOINT_SECONDS", -1)
        patch.setattr(steps, "draw_design", draw_design)
        with pytest.raises(KeyboardInterrupt):
            run_here(study, tmp_path / "s.zarr")
    run_here(study, tmp_path / "s.zarr")
    assert set(model_calls(tmp_path).values()) == {1}


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "bit": flip_a_bit,
    "lost": Path.unlink,
}


@pytest.mark.parametrize(
    ("chunk", "damage", "redone"),
    [
        *(("lower/c.1.2.0.1", kind, ["intervals", "metrics"]) for kind in DAMAGE),
        ("design_output/c.0.0", "bit", ["design", "metrics"]),
        ("truth/c.0.1", "empty", ["validation", "metrics"]),
        ("coefficients/c.0.0", "cut", ["fit", "metrics"]),
        ("coverage/c.0.0.0", "lost", ["metrics"]),
        ("guarantee/c.0.0", "empty", ["metrics"]),
        ("guarantee/c.0.0", "bit", ["metrics"]),
        ("done/c.0", "empty", ["metrics"]),
    ],
)
def test_verify_marks_just_the_damaged_part(clean, tmp_path, chunk, damage, redone):
    store = shutil.copytree(clean, tmp_path / "s.zarr")
    DAMAGE[damage](store / "one" / chunk)
    assert verify_store(store, print).damaged == [store / "one" / chunk]
    assert read_status(store).cases[0].done == 2
    assert verify_store(store, print).damaged == []
    done = run_here(write_own_study(tmp_path), store)
    assert [part.step for task in done for part in task.parts] == redone
    assert_same_bytes(store, clean)


def test_verify_restores_metadata_and_leaves_sound_chunks(clean, tmp_path):
    store = shutil.copytree(clean, tmp_path / "s.zarr")
    before = identities(store)
    assert verify_store(store, print).damaged == []
    assert identities(store) == before
    broken = {store / "one" / "lower" / "zarr.json", store / "one" / "level" / "c.0"}
    for path in broken:
        path.write_bytes(b"")
    assert set(verify_store(store, print).restored) == broken
    assert_same_bytes(store, clean)


def test_a_store_that_was_copied_without_its_hidden_folder_can_go_on(clean, tmp_path):
    study, store = write_own_study(tmp_path), tmp_path / "s.zarr"
    run_here(study, store, 5)
    shutil.rmtree(store / ".cpce")
    assert verify_store(store, print).damaged == []
    run_here(study, store)
    assert_same_numbers(load(store), load(clean))
